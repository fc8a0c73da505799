"""The command line's grammar."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from mf_envs.arguments import unknown_name

_ID = "a problem's id; MODULE:ID or FILE.py:ID imports that first"
_OVERWRITE = "replace files that mfq did not write, or that were changed since"


class UsageError(ValueError):
    pass


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if unknown and unknown[0].startswith("-"):
            flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
            raise UsageError(unknown_name("option", unknown[0].partition("=")[0], flags))
        return options, unknown

    def error(self, message: str) -> NoReturn:
        if choice := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
            raise UsageError(unknown_name("command", choice[1], re.findall(r"\w+", choice[2])))
        raise UsageError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mfq", description="Train, solve and score mean-field problems in continuous time.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, keywords: bool = True) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("--json", action="store_true", help="print JSON alone")
        sub.add_argument(
            "--import",
            dest="imports",
            action="append",
            default=[],
            metavar="MODULE",
            help="import a module, or a .py file, that registers a problem",
        )
        if keywords:
            sub.add_argument(
                "--set", action="append", default=[], metavar="NAME=VALUE", help="a keyword of the problem"
            )
        return sub.add_argument

    command("list", "List the problems and their keywords.", keywords=False)

    add = command("check", "Look for mistakes in a problem, and say whether a solver applies.")
    add("env", metavar="ID", help=_ID)

    add = command("train", "Train an agent into a run folder.")
    add("env", nargs="?", metavar="ID", help=_ID)
    add("--objective", help="mfg, the game (default), or mfc, the planner")
    add("--algo", help="q (default), ppo, sac, a2c or td3")
    add("--model", help="closed-form, low-rank or neural")
    add("--estimator", help="cohort, running-moments, running-particles or batch")
    add("--update", help="stochastic-approximation, newton or adam")
    add("--preset", help="paper: the paper's own settings")
    add("--setting", action="append", default=[], metavar="NAME=VALUE", help="a setting of the algorithm")
    add("--config", type=_path, metavar="FILE", help="a TOML file; flags override it")
    add("--timesteps", metavar="N", help="the budget of transitions")
    add("--seed", metavar="N", help="default: 0")
    add("--out", type=_path, metavar="DIR", help="default: a new folder in runs/")
    add("--overwrite", action="store_true", help="replace another run in --out, or files that mfq did not write")
    add("--resume", type=_path, metavar="DIR", help="go on from a run's last checkpoint")
    add("--checkpoint-every", default="10", metavar="SECONDS", help="default: 10")
    add("--tensorboard", action="store_true", help="also log to DIR/tensorboard")
    add("--no-score", action="store_true", help="skip the score at the end")

    add = command("evaluate", "Score a run: reward, regret and exploitability.")
    add("run", type=_path, metavar="DIR", help="the run's folder")
    add("--seed", default="0", metavar="N", help="default: 0")
    add("--episodes", metavar="N", help="default: until the error is small")
    add("--cohort-size", metavar="N", help="play the N-player game")
    add("--bound", action="store_true", help="also learn a best response, for a lower bound on exploitability")
    add("--timesteps", metavar="N", help="the budget of that best response")

    add = command("solve", "Compute the Nash equilibrium and the social optimum.")
    add("env", metavar="ID", help=_ID)
    add("--objective", help="mfg or mfc (default: both)")
    add("--out", type=_path, metavar="DIR", help="write the arrays on a mesh as .npz, and the flow as CSV")
    add("--overwrite", action="store_true", help=_OVERWRITE)

    add = command("plot", "Draw a run's pictures into its folder, beside the reference solutions.", keywords=False)
    add("run", type=_path, metavar="DIR", help="the run's folder")
    add("--format", default="png", help="png (default), pdf or svg")
    add("--beside", type=_path, action="append", default=[], metavar="DIR", help="another run of the same problem")
    add(
        "--coordinate",
        action="append",
        default=[],
        metavar="NAME",
        help="of the state, or its number from 0; up to two",
    )
    add("--action", metavar="NAME", help="a coordinate of the action, or its number from 0")
    add("--time", action="append", default=[], metavar="T", help="a time at which to cut through the maps")
    add("--overwrite", action="store_true", help=_OVERWRITE)

    add = command("compare", "Compare algorithms on equal budgets. A second call runs only what is missing.")
    add("envs", nargs="+", metavar="ID", help="one problem's id, or several")
    add("--algos", default="q,ppo,sac", help="names, module:function or path.py:function (default: q,ppo,sac)")
    add("--objective", default="mfg,mfc", help="default: mfg,mfc")
    add("--seeds", default="5", metavar="N", help="how many (default: 5)")
    add("--timesteps", default="1e6", metavar="N", help="transitions for each run (default: 1e6)")
    add("--episodes", metavar="N", help="for each final score (default: until the error is small)")
    add("--out", type=_path, default="runs/compare", metavar="DIR", help="default: runs/compare")
    add("--workers", metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--overwrite", action="store_true", help=_OVERWRITE)

    add = command("reproduce", "Remake the paper's tables and figures.", keywords=False)
    add("--quick", action="store_true", help="smaller runs of one seed, in about five minutes")
    add("--seed", default="0", metavar="N", help="the first seed (default: 0)")
    add("--seeds", metavar="N", help="how many (default: 3, or 1 with --quick)")
    add("--out", type=_path, metavar="DIR", help="default: runs/paper, or runs/paper-quick")
    add("--workers", metavar="N", help="local processes (default: one for each core)")
    add("--overwrite", action="store_true", help=_OVERWRITE)
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()
