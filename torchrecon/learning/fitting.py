"""The Lightning module and its trainer. Only this file and `strategies` import Lightning."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Tensor
from torch.multiprocessing import ProcessExitedException

from torchrecon.errors import InputError
from torchrecon.io.atomic import write_errors
from torchrecon.learning.board import log_validation
from torchrecon.learning.examples import Examples
from torchrecon.learning.journal import EVENTS, Journal, Validation
from torchrecon.learning.scoring import score
from torchrecon.learning.strategies import placement
from torchrecon.ranks.team import Team
from torchrecon.stops import RunStopped

_LIGHTNINGS_OWN_DEPRECATION = r"`isinstance\(treespec, LeafSpec\)` is deprecated"

Listener = Callable[[Validation], None] | None


class Fitting(LightningModule):
    """An epoch is the steps between two validations, and a batch is the index of its first example.

    A step accumulates the gradients of its scans one by one, unless they go `together`.
    """

    def __init__(self, journal: Journal, examples: Examples, listener: Listener) -> None:
        super().__init__()
        self.network, self.plan, self.journal = journal.network, journal.plan, journal
        self.examples, self.listener = examples, listener
        self._first_step, self._threads = journal.step, torch.get_num_threads()

    @property
    def steps_taken(self) -> int:
        """The steps of the whole run, those before a resumption included."""
        return self._first_step + self.global_step

    def setup(self, stage: str) -> None:
        if self.trainer.num_devices > 1:  # Lightning has started this process
            warnings.filterwarnings("ignore", _LIGHTNINGS_OWN_DEPRECATION)
            torch.set_num_threads(max(self._threads // self.plan.processes, 1))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = []
        for name, parameter in self.network.named_parameters():
            is_number = not name.startswith(("block.", "solver.")) and not name.endswith("mixing")
            rate = self.plan.number_rate if is_number else self.plan.learning_rate
            groups.append({"params": [parameter], "lr": rate, "full_lr": rate})
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
        if self.journal.optimizer is not None:
            optimizer.load_state_dict(self.journal.optimizer)
        return optimizer

    def train_dataloader(self) -> range:
        plan, first = self.plan, self.steps_taken
        last = min(first + plan.validate_every, plan.steps)
        stride = plan.processes * plan.scans_at_once
        return range(first * plan.batch + self.global_rank, last * plan.batch, stride)

    def training_step(self, index: int) -> Tensor:
        indices = (index + self.plan.processes * k for k in range(self.plan.scans_at_once))
        examples = [self.examples.training(each).to(self.device) for each in indices]
        studies = [example.study for example in examples]
        with _seeded(index, self.device):
            images = self.network(studies) if len(studies) > 1 else [self.network(*studies)]
        loss = torch.stack([each.loss(x) for each, x in zip(examples, images, strict=True)]).mean()
        self._writer.add_scalar("loss/training", loss.item(), self.steps_taken + 1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for group in optimizer.param_groups:
            group["lr"] = group["full_lr"] * self.plan.rate_share(self.steps_taken)
        gradients = [each.grad for each in self.parameters() if each.grad is not None]
        if not all(each.isfinite().all() for each in gradients):
            optimizer.zero_grad()  # one scan that diverged must not ruin the weights

    def on_train_start(self) -> None:
        if not self.journal.history:
            self._validate()

    def on_train_epoch_end(self) -> None:
        self._validate()
        self.trainer.should_stop = self.journal.finished

    def _validate(self) -> None:
        examples = self.examples.validation
        share = examples[self.global_rank :: self.plan.processes]
        total = len(share) * score(self.network, share).get("loss", 0.0)
        total = sum(_gathered(total, self.plan.processes))
        validation = Validation(self.steps_taken, total / len(examples))
        self.journal.record(validation, self.trainer.optimizers[0].state_dict())
        if self.global_rank == 0:
            self.journal.save()
            log_validation(self._writer, validation, self.network, examples[0].to(self.device))
            if self.listener is not None:
                self.listener(validation)

    @property
    def _writer(self) -> Any:
        assert isinstance(self.logger, TensorBoardLogger)
        return self.logger.experiment


def fit(journal: Journal, examples: Examples, listener: Listener, team: Team | None = None) -> None:
    """Train from where the journal stands until it is finished."""
    interruption = _Interruption(None if team is None else signal.getsignal(signal.SIGTERM))
    _set_training(journal.network)
    with _contained(), write_errors(journal.folder), placement(journal.plan, team) as devices:
        try:
            _trainer(journal, interruption, devices).fit(Fitting(journal, examples, listener))
        except ProcessExitedException as error:
            raise RunStopped(
                f"Process {error.error_index} of {journal.plan.processes} stopped without a word. "
                "It may have been killed, perhaps for lack of memory."
            ) from None
        except SystemExit:
            # Lightning answers Ctrl-C and SIGTERM by ending the interpreter.
            raise interruption.cause or KeyboardInterrupt() from None


def _trainer(journal: Journal, interruption: Callback, devices: dict[str, Any]) -> Trainer:
    plan = journal.plan
    # After a resumption, TensorBoard must forget the steps that were not saved.
    purge: dict[str, Any] = {"purge_step": journal.step + 1} if journal.history else {}
    logger = TensorBoardLogger(journal.folder, EVENTS, "", default_hp_metric=False, **purge)
    try:
        return Trainer(
            accelerator=plan.accelerator,
            **devices,
            logger=logger,
            callbacks=[interruption],
            max_epochs=-1,
            accumulate_grad_batches=plan.batch // plan.processes // plan.scans_at_once,
            gradient_clip_val=1.0,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            log_every_n_steps=1,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"Cannot train on these devices: {error}") from None


class _Interruption(Callback):
    """Keeps what ended the training, be it Ctrl-C or a launcher that queues the job again."""

    cause: KeyboardInterrupt | SystemExit | None = None

    def __init__(self, on_sigterm: Any) -> None:
        self._on_sigterm = on_sigterm

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # Lightning's own handler waits for all ranks, and a launcher may signal only some.
        if self._on_sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._on_sigterm)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt | SystemExit):
            self.cause = None if isinstance(exception, SIGTERMException) else exception


def _set_training(module: torch.nn.Module) -> None:
    """Put a module in train mode, but for its frozen parts: their statistics must stay too."""
    parameters = list(module.parameters())
    if parameters and not any(each.requires_grad for each in parameters):
        module.eval()
        return
    module.training = True
    for child in module.children():
        _set_training(child)


@contextmanager
def _seeded(index: int, device: torch.device) -> Iterator[None]:
    """Dropout draws from torch's own generator. Seeded by the example, it resumes exactly."""
    on_cuda = device.type == "cuda"
    with torch.random.fork_rng([device] * on_cuda):
        torch.default_generator.manual_seed(index)
        if on_cuda:
            torch.cuda.default_generators[device.index].manual_seed(index)
        yield


def _gathered(value: float, processes: int) -> list[float]:
    values = [value] * processes
    if processes > 1:
        torch.distributed.all_gather_object(values, value)
    return values


@contextmanager
def _contained() -> Iterator[None]:
    """Keep back Lightning's tips, and undo what it does to the signal handlers."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    loggers.append(logging.getLogger("lightning.pytorch.utilities.rank_zero"))
    levels = [logger.level for logger in loggers]
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", _LIGHTNINGS_OWN_DEPRECATION)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for number, handler in handlers.items():
            signal.signal(number, handler)
