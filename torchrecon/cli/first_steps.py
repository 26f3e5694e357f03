"""What a command's help begins with: the few options that most people need, and examples."""

QUICK_LOOK = "torchrecon reconstruct scan=scan.h5 method=osem method.fwhm=6 out=quick"
# The other methods follow these, by name.
FIRST_METHODS = ("dct", "osem", "learned", "rdp")

_OUT = {"out=DIR": "the folder for the results; overwrite=true replaces earlier ones"}
MAIN_OPTIONS = {
    "reconstruct": {
        "scan=FILE": "the scan; without it, a phantom is simulated",
        "method=NAME": "one of the methods below; dct by default",
        "method.weight=NUMBER": "how much to smooth; auto chooses it from held-out counts",
        "method.iterations=N": "the most iterations to run",
        "study.NAME=VALUE": "what the scan's file does not say, such as study.ct=FOLDER",
        **_OUT,
        "resume=true": "go on with a stopped run, or extend a finished one",
    },
    "fit": {
        "image=FILE": "a series, such as the result.h5 of a reconstruction",
        "tacs=FILE": "or a table of region curves",
        "bids=FOLDER": "or all the scans of a PET-BIDS data set",
        "blood=FILE": "a table of blood samples",
        "reference=REGION": "or a reference region: its name, its label or a mask",
        "model=NAME": 'one of the models below, or several to compare, as in "model=[1tcm,logan]"',
        "labels=FILE": "a region map: fit each region's mean curve, not each voxel",
        **_OUT,
    },
    "simulate": {
        "phantom=NAME": "what is scanned; brain by default",
        "scanner=NAME": "by default a 2D one; small is a quick one in 3D",
        "scanner.counts=NUMBER": "the counts of the whole scan",
        "seed=N": "the seed of the noise",
        **_OUT,
    },
    "train": {
        "method=NAME": "the solver to unroll",
        "scan=FILE": "learn from the counts of this scan; without it, from phantoms",
        "scans=FOLDER": "or from all the scans in a folder",
        "steps=N": "how long to train",
        **_OUT,
    },
}
EXAMPLES = {
    "reconstruct": {
        "A quick look, by OSEM with a filter of 6 mm": QUICK_LOOK,
        "The default method": "torchrecon reconstruct scan=scan.h5 out=run",
        "Three weights side by side": (
            "torchrecon reconstruct --multirun scan=scan.h5 method.weight=0.5,1,2 out=sweep"
        ),
    },
    "fit": {
        "A map of Ki": "torchrecon fit image=run/result.h5 blood=blood.tsv model=patlak out=maps",
        "BPnd without blood": "torchrecon fit tacs=tacs.tsv reference=cerebellum model=srtm2",
        "A whole study": "torchrecon fit bids=study model=ma1 out=group",
    },
    "simulate": {"Events of a head in 3D": "torchrecon simulate scanner=small out=head"},
    "train": {"On your own scan": "torchrecon train scan=scan.h5 out=network"},
}
