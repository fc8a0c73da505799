"""Write the manual's pages that come from the code: `python docs/make_pages.py`. A test fails if they differ."""

import dataclasses
import functools
import inspect
from pathlib import Path
from typing import Any

import griffe

from mf_agents.baselines import settings as baselines
from mf_agents.cli.parser import make_parser
from mf_agents.q_learning import settings as q_learner
from mf_envs.definition.layout import layout_of
from mf_envs.registry import BUILT_IN, make_problem

DOCS = Path(__file__).resolve().parent
SECTIONS = ["Spaces", "Dynamics", "Reward", "Notes"]  # of every problem's docstring
_GENERATED = "<!-- docs/make_pages.py writes this page from the code. Change it there. -->"


def pages() -> dict[Path, str]:
    made = {f"problems/{env_id}.md": problem_page(env_id) for env_id in BUILT_IN}
    made |= {"settings.md": settings_page(), "reference/mfq.md": command_page()}
    return {DOCS / name: "\n\n".join([title, _GENERATED, *rest]) + "\n" for name, (title, *rest) in made.items()}


def problem_page(env_id: str) -> list[str]:
    problem = make_problem(env_id)
    introduction, *rest = inspect.getdoc(problem).split("\n## ")
    sections = {title: body.strip() for title, body in (section.split("\n", 1) for section in rest)}
    if list(sections) != SECTIONS:
        raise ValueError(f"The docstring of {env_id} must have the sections {SECTIONS}, not {list(sections)}.")
    actions = [
        f"{name}, from {low:g} to {high:g}"
        for name, low, high in zip(problem.action_names(), *layout_of(problem).limits, strict=True)
    ]
    spaces = table(["Observation", "Action"], [[f"`[t, {', '.join(problem.state_names())}]`", "; ".join(actions)]])
    keywords = [
        [f"`{field.name}`", shown(field.default), meaning(field.name, type(problem))]
        for field in dataclasses.fields(problem)
    ]
    return [
        f"# {env_id}",
        introduction.strip(),
        f"![The population's density in the reference solutions](../pictures/{env_id}-density.png)",
        *("## Spaces", sections["Spaces"], spaces),
        *("## Dynamics", sections["Dynamics"].replace("\n```\n", "\n```\n\n")),
        "## Reward",
        "$r$ is the running reward, and $g$ [the terminal one](../mathematics.md#the-objective).",
        sections["Reward"].replace("\n```\n", "\n```\n\n"),
        *("## Keywords", table(["Keyword", "Default", "Meaning"], keywords)),
        "## The reference policies",
        f"![The mean action in the reference solutions](../pictures/{env_id}-policy.png)",
        f"`mfq solve {env_id}` prints [its reference values](../environments.md#the-ten-problems).",
        *("## Notes", sections["Notes"]),
    ]


def settings_page() -> list[str]:
    return [
        "# Settings",
        "Pass `settings={...}` to an agent, or `--setting name=value` to `mfq train`. One that the agent does not read "
        "gives a warning. `agent.config.settings`, and a run's `config.toml`, hold those that were used.",
        "## The q-learner",
        "These are the defaults of the networks, in cohorts, on a problem of 50 steps. Other "
        "[parts](agent.md#the-three-parts) have their own.",
        _q_learners_settings(),
        "## The baselines",
        "The defaults are the winners of [a search](comparing.md#how-the-settings-were-chosen).",
        "### PPO and A2C",
        _baselines_settings("ppo", "a2c"),
        "### SAC and TD3",
        _baselines_settings("sac", "td3"),
    ]


def _q_learners_settings() -> str:
    parts = q_learner.Parts("neural", "cohort", "adam")
    game, planner = (q_learner.default_settings(parts, objective, True, 50) for objective in ("mfg", "mfc"))
    readers = {name: f"the {' or '.join(users)} {kind}" for kind, users, names in q_learner.READERS for name in names}
    rows = [
        [f"`{name}`", default(name, game, planner), readers.get(name, "any"), meaning(name, q_learner.QSettings)]
        for name in vars(game)
    ]
    return table(["Setting", "Default", "For", "Meaning"], rows)


def _baselines_settings(*algos: str) -> str:
    def column(name: str, algo: str) -> str:
        game, planner = (baselines.default_settings(algo, objective) for objective in ("mfg", "mfc"))
        return "" if name in baselines.unused_settings(algo) else default(name, game, planner)

    settings = baselines.default_settings(algos[0], "mfg")
    rows = [
        [
            f"`{name}`",
            *(column(name, algo) for algo in algos),
            meaning(name, type(settings), baselines.OnPolicySettings),
        ]
        for name in vars(settings)
    ]
    return table(["Setting", *map(str.upper, algos), "Meaning"], rows)


def command_page() -> list[str]:
    parts = ["# The mfq command", "This is what `--help` says. [The command and its runs](../runs.md) has the rest."]
    (commands,) = (action.choices for action in make_parser()._actions if action.choices)  # noqa: SLF001
    for name, command in commands.items():
        actions = [action for action in command._actions if action.dest != "help"]  # noqa: SLF001
        rows = []
        for action in sorted(actions, key=lambda action: bool(action.option_strings)):
            value = "" if action.nargs == 0 else action.metavar or action.dest.upper()
            rows.append([f"`{' '.join([*action.option_strings, value]).strip()}`", action.help])
        parts += [f"## mfq {name}", command.description, table(["Argument", "Meaning"], rows)]
    return parts


def meaning(name: str, *owners: type) -> str:
    """The words under a field, in the nearest class that has any."""
    for ancestor in (ancestor for owner in owners for ancestor in owner.__mro__):
        if name in inspect.get_annotations(ancestor) and (words := _parsed(ancestor)[name].docstring):
            return " ".join(words.value.split())
    raise ValueError(f"{owners[0].__name__}.{name} has no docstring. Explain it where it is defined.")


@functools.cache
def _parsed(owner: type) -> Any:
    path = Path(inspect.getfile(owner))
    return griffe.visit(path.stem, path, path.read_text())[owner.__name__]


def default(name: str, game: Any, planner: Any) -> str:
    one, other = (shown(getattr(settings, name)) for settings in (game, planner))
    return one if one == other else f"{one}; planner {other}"


def shown(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(shown, value))})" if value else "none"
    return str(value) if isinstance(value, bool) else f"{value:g}"


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text)
