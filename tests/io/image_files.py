"""Small image files as scanners write them. Times are in s after an injection of carbon-11."""

import struct
from datetime import datetime, timedelta

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian

HALF_LIFE = 1221.8
INJECTION = datetime(2026, 1, 1, 10)


def item(**attributes):
    dataset = Dataset()
    for name, value in attributes.items():
        if value is not None:
            setattr(dataset, name, value)
    return dataset


def stamp(seconds, form="%Y%m%d%H%M%S", injection=INJECTION):
    return (injection + timedelta(seconds=float(seconds))).strftime(form)


def drug(injection=INJECTION, **more):
    usual = {
        "RadiopharmaceuticalStartTime": stamp(0, "%H%M%S", injection),
        "RadionuclideHalfLife": HALF_LIFE,
    }
    return [item(**usual | more)]


def save_dicom(path, pixels, private=(), **attributes):
    dataset = item(SOPClassUID="1.2.840.10008.5.1.4.1.1.128", **attributes)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.set_pixel_data(np.round(pixels).astype(np.uint16), "MONOCHROME2", 16)
    for element in private:
        dataset.add_new(*element)
    dataset.save_as(path, enforce_file_format=True)
    return path


def pet_series(folder, values, start, duration, *, each=None, injection=INJECTION, **more):
    """Write `values`, (frames, slices), as planes of 2 x 2. `start` may be one a plane too.

    `each(frame, slice)` gives the attributes of one plane. One that is None is left out.
    """
    folder.mkdir()
    values = np.asarray(values, float)
    start = np.broadcast_to(np.reshape(start, (len(values), -1)), values.shape)
    for place, value in np.ndenumerate(values):
        usual = {
            "Modality": "PT",
            "SeriesInstanceUID": "1.2.3",
            "SeriesType": ["DYNAMIC", "IMAGE"],
            "Units": "BQML",
            "DecayCorrection": "START",
            "RescaleSlope": f"{value / 1000:.9g}",
            "PixelSpacing": [2, 2],
            "ImagePositionPatient": [0, 0, 3 * place[1]],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "SeriesDate": stamp(start.min(), "%Y%m%d", injection),
            "SeriesTime": stamp(start.min(), "%H%M%S", injection),
            "AcquisitionDate": stamp(start[place], "%Y%m%d", injection),
            "AcquisitionTime": stamp(start[place], "%H%M%S", injection),
            "ActualFrameDuration": int(1000 * duration[place[0]]),
            "RadiopharmaceuticalInformationSequence": drug(injection),
        }
        own = usual | more | (each(*place) if each else {})
        save_dicom(folder / "{}-{}.dcm".format(*place), np.full((2, 2), 1000), **own)
    return folder


def enhanced_pet(path, values, start, duration, reference, phases=None):
    """Write `values`, (frames, slices), in one file, with the planes in reverse order."""
    unit = [item(CodeValue="Bq/ml", CodingSchemeDesignator="UCUM")]
    groups = [
        item(
            FrameContentSequence=[
                item(
                    FrameAcquisitionDateTime=stamp(start[frame]),
                    FrameAcquisitionDuration=1000.0 * duration[frame],
                )
            ],
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, 3 * index])],
            RealWorldValueMappingSequence=[
                item(
                    RealWorldValueSlope=float(value) / 1000,
                    RealWorldValueIntercept=0.0,
                    MeasurementUnitsCodeSequence=unit,
                )
            ],
            RespiratorySynchronizationSequence=phases
            and [item(NominalPercentageOfRespiratoryPhase=phases[frame])],
        )
        for (frame, index), value in reversed(list(np.ndenumerate(values)))
    ]
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[2, 2], SliceThickness=3)],
        PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
    )
    return save_dicom(
        path,
        np.full((len(groups), 2, 2), 1000),
        Modality="PT",
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=groups,
        DecayCorrected="NO" if reference is None else "YES",
        DecayCorrectionDateTime=None if reference is None else stamp(reference),
        RadiopharmaceuticalInformationSequence=drug(
            RadiopharmaceuticalStartTime=None, RadiopharmaceuticalStartDateTime=stamp(0)
        ),
    )


def ecat_file(path, stored, scales, start, duration, *, processing=512, position=3, step=1):
    """Write `stored`, (frames, z, y, x), at the byte offsets of ECAT 7, with the last frame first.

    The scan begins with the first frame. `step` is that of the matrix number: 1 << 24 for gates.
    """
    main, directory, body = bytearray(512), np.zeros((32, 4), ">i4"), b""
    struct.pack_into(">14s32xhhh10xI8sf", main, 0, b"MATRIX72v", 72, 962, 7, 0, b"C-11", HALF_LIFE)
    struct.pack_into(">I", main, 62, 10**9 + int(start[0]))
    struct.pack_into(">fh", main, 144, 2.0, 1)
    struct.pack_into(">h22xh", main, 330, position, len(stored))
    struct.pack_into(">I8x32s", main, 454, 10**9, b"Bq/cc")
    directory[0] = 31 - len(stored), 2, 0, len(stored)
    for row, frame in enumerate(reversed(range(len(stored))), start=1):
        header = bytearray(512)
        struct.pack_into(">5h", header, 0, 6, 3, *stored.shape[:0:-1])
        struct.pack_into(">f", header, 26, scales[frame])
        times = int(1000 * duration[frame]), int(1000 * (start[frame] - start[0]))
        struct.pack_into(">3f2I", header, 34, 0.2, 0.2, 0.3, *times)
        struct.pack_into(">I", header, 84, processing)
        block = 3 + len(body) // 512
        directory[row] = 0x1010001 + step * frame, block, block + 1, 1
        body += header + stored[frame].astype(">i2").tobytes().ljust(512, b"\0")
    path.write_bytes(main + directory.tobytes() + body)
    return path


def interfile_image(path, data, keys="", scale_key="scaling factor"):
    """Write `data`, ([frames,] z, y, x), with voxels of 2 mm."""
    np.asarray(data, "<f4").tofile(raw := path.with_name(f"{path.name.split('.')[0]}.v"))
    grid = (
        f"matrix size [{axis}] := {size}\n{scale_key} (mm/pixel) [{axis}] := 2\n"
        for axis, size in enumerate(np.shape(data)[:-4:-1], start=1)
    )
    path.write_text(
        f"!INTERFILE :=\nname of data file := {raw.name}\nimagedata byte order := LITTLEENDIAN\n"
        f"number format := short float\n{''.join(grid)}{keys}"
    )
    return path


def siemens_series(folder, values, start, duration):
    """Write a main header and an image for each frame, each corrected to its own start."""
    folder.mkdir()
    listing = "!INTERFILE:=\n%SMS-MI header name space:=image main header\n"
    events = {"study": start[0], "tracer injection": 0}
    for frame, begin in enumerate(start):
        keys = "".join(
            f"%{event} date (yyyy:mm:dd):={stamp(at, '%Y:%m:%d')}\n"
            f"%{event} time (hh:mm:ss GMT+00:00):={stamp(at, '%H:%M:%S')}\n"
            for event, at in (events | {"decay correction reference": begin}).items()
        )
        keys += (
            "%decay correction:=reftime\nisotope name:=C-11\nquantification units:=Bq/ml\n"
            "relative time of tracer injection (sec):=0\n"
            f"!image duration (sec):={duration[frame]}\n"
            f"!image relative start time (sec):={begin - start[0]}\n"
        )
        image = np.ones((2, 2)) * values[frame][:, None, None] * 0.5 ** (begin / HALF_LIFE)
        interfile_image(folder / f"f{frame}.v.hdr", image, keys, "scale factor")
        listing += f"%data set[{frame + 1}]:={{0,f{frame}.v.hdr,f{frame}.v}}\n"
    (folder / "pet.mhdr").write_text(listing)
    return folder / "pet.mhdr"
