"""Train into a run folder: checkpoints as it goes, a clean stop on a signal, and a score at the end."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mf_agents.agents.base import Agent, Progress
from mf_agents.agents.loading import build, load
from mf_agents.agents.presets import PORTFOLIO
from mf_agents.common.errors import DivergenceError, Interrupted
from mf_agents.pictures.files import save_curves
from mf_agents.runs.config import RunConfig
from mf_agents.runs.folder import TENSORBOARD, RunFolder
from mf_agents.runs.locks import locked
from mf_envs.arguments import import_extra
from mf_envs.registry import make_problem
from mf_envs.solvers.quadratic.portfolio import PortfolioSolution


@dataclasses.dataclass(frozen=True)
class Options:
    progress_bar: bool = False
    tensorboard: bool = False
    checkpoint_seconds: float = 10.0
    score: bool = True
    curves: bool = True


def train(config: RunConfig, out: Path | None, overwrite: bool, options: Options) -> dict[str, Any]:
    if options.tensorboard:
        import_extra("tensorboard", "tensorboard")
    agent = build(config)
    folder = RunFolder(out or _free_folder(agent.config))
    with folder.claimed(agent.run_record().run_id, overwrite):
        return _finish(agent, folder, options)


def resume(path: Path, options: Options, overwrite: bool = False) -> dict[str, Any]:
    folder = RunFolder(path)
    folder.read()  # before the lock, which would make a folder that is not there
    with locked(folder.path):
        agent = load(path)
        if agent.config.env:  # before anything is written
            make_problem(agent.config.env, **agent.config.parameters)
        if overwrite:
            folder.take_over()
        return _finish(agent, folder, options)


def _free_folder(config: RunConfig) -> Path:
    """A new folder under `runs`. Making it claims the name against other processes."""
    stem = f"{config.env}-{config.algo}-{config.objective}".replace("/", "-")
    number = 1
    while True:
        with contextlib.suppress(FileExistsError):
            path = Path("runs") / f"{stem}-{number}"
            path.mkdir(parents=True)
            return path
        if Path("runs").is_file():
            raise ValueError("runs is a file, so it cannot hold the run. Choose a folder with --out.")
        number += 1


def _finish(agent: Agent, folder: RunFolder, options: Options) -> dict[str, Any]:
    saved_at = 0.0

    def save() -> None:
        nonlocal saved_at
        folder.write(agent.run_record())
        saved_at = time.monotonic()

    with _deferred_signals() as received, _tensorboard(agent, folder, options.tensorboard) as writer:

        def after_round(progress: Progress) -> bool:
            for name, value in progress.metrics.items() if writer else ():
                writer.add_scalar(name, value, progress.transitions)
            if time.monotonic() - saved_at >= options.checkpoint_seconds:
                save()
            return not received

        save()
        try:
            agent.resume(after_round, options.progress_bar)
        except DivergenceError as error:
            save()
            raise DivergenceError(f"{error} They are saved in {folder.path}.") from None
        save()
    if received:
        raise Interrupted(f'Stopped and saved. To go on: mfq train --resume "{folder.path}"', received[0])
    return _conclude(agent, folder, options)


def _conclude(agent: Agent, folder: RunFolder, options: Options) -> dict[str, Any]:
    result = agent.run_record().result
    if "parameters" in result and agent.config.env == PORTFOLIO:
        result |= PortfolioSolution(agent.config.parameters).compare(result["parameters"])
    elif options.score:
        result["score"] = dataclasses.asdict(agent.evaluate())
    folder.write_result(result)
    if options.curves:
        save_curves(agent, folder)
    return result | {"folder": str(folder.path)}


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM waits for the round to end. A second one acts at once."""
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.getsignal(number) for number in numbers}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def note(number: int, _: object) -> None:
        received.append(number)
        restore()

    for number in numbers:
        signal.signal(number, note)
    try:
        yield received
    finally:
        restore()


@contextlib.contextmanager
def _tensorboard(agent: Agent, folder: RunFolder, wanted: bool) -> Iterator[Any]:
    if not wanted:
        yield None
        return
    import_extra("tensorboard", "tensorboard")
    from torch.utils.tensorboard import SummaryWriter

    # Events past the checkpoint are about to be written again.
    writer = None
    with folder.optional(TENSORBOARD) as path:
        writer = SummaryWriter(str(path), purge_step=agent.transitions + 1)
    with writer or contextlib.nullcontext():
        yield writer
