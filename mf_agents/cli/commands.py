"""Each command: from parsed options to a call, and from its result to text and JSON."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import mf_envs
from mf_agents.cli.parser import UsageError
from mf_agents.cli.values import parse_choice, parse_count, parse_names, parse_pairs, parse_value
from mf_agents.experiments.scheduling import MAX_SEEDS, MAX_WORKERS
from mf_agents.experiments.tables import Table, number
from mf_agents.runs.files import claim
from mf_agents.runs.locks import locked
from mf_envs.arguments import as_choice, as_number, as_objective
from mf_envs.definition.problem import sequence_kind
from mf_envs.interface import OBJECTIVES
from mf_envs.registry import make_problem, problem_class, problem_ids, resolve_id, stored_id

_CHOICES = ("env", "objective", "algo", "model", "estimator", "update", "preset")
_STOP_REASONS = {
    "converged": " It converged: what is left to gain is below the tolerance.",
    "cap": " It stopped at its cap. To learn for longer, give --timesteps.",
    "budget": "",
}


class Output(NamedTuple):
    data: Any
    text: str
    exit_code: int = 0


def _keywords(env_id: str | None, pairs: list[str]) -> dict[str, Any]:
    if env_id is None or not pairs:
        return {}
    problem = problem_class(env_id)
    points = [field.name for field in dataclasses.fields(problem) if sequence_kind(problem, field)]
    keywords = parse_pairs("--set", pairs, points)
    make_problem(env_id, **keywords)  # so that a stray name cannot pass for an argument of the command
    return keywords


def _workers(options: Namespace) -> int | None:
    return parse_count("workers", options.workers, maximum=MAX_WORKERS)


def _list(options: Namespace) -> Output:
    data, lines = [], []
    for env_id in problem_ids():
        problem = problem_class(env_id)
        summary = (problem.__doc__ or "").strip().splitlines()[0]
        defaults = {
            f.name: f.default for f in dataclasses.fields(problem) if isinstance(f.default, int | float | str | tuple)
        }
        data.append({"id": env_id, "summary": summary, "keywords": defaults})
        pairs = [
            f"{name}={','.join(map(str, value)) if isinstance(value, tuple) else value}"
            for name, value in defaults.items()
        ]
        lines += [f"{env_id}: {summary}", *("    " + "  ".join(pairs[i : i + 4]) for i in range(0, len(pairs), 4)), ""]
    return Output(data, "\n".join(lines[:-1]))


def _check(options: Namespace) -> Output:
    report = mf_envs.check_problem(options.env, **_keywords(options.env, options.set))
    return Output(dataclasses.asdict(report), str(report))


def _solve(options: Namespace) -> Output:
    keywords, solutions = _keywords(options.env, options.set), {}
    failures: dict[str, str] = {}
    objectives = [as_objective(options.objective)] if options.objective else OBJECTIVES
    if options.out:
        from mf_agents.experiments.solution_files import file_names, write_solution

        claim((options.out / name for objective in objectives for name in file_names(objective)), options.overwrite)
    for objective in objectives:
        try:
            solutions[objective] = mf_envs.solve(options.env, objective, **keywords)
        except mf_envs.NoSolutionError as error:
            failures[objective] = str(error)
    if not solutions:
        raise mf_envs.NoSolutionError(" ".join(dict.fromkeys(failures.values())))
    names: tuple[str, ...] = ("objective", "reward", "exploitability", "parts", "statistics", "gap", "notes")
    names += ("error", "exploitability_error")
    data: dict[str, Any] = {key: {name: getattr(found, name) for name in names} for key, found in solutions.items()}
    columns = [
        {
            "reward": found.reward,
            **{f"  {name}": part for name, part in found.parts.items()},
            "exploitability": found.exploitability,
        }
        | found.statistics
        | ({} if found.gap is None else {"duality gap": found.gap})
        for found in solutions.values()
    ]
    rows = [[name, *(number(column[name], 6) for column in columns)] for name in columns[0]]
    errors = [found.error and max(found.error, found.exploitability_error or 0) for found in solutions.values()]
    if any(error and error >= 1e-5 for error in errors):
        rows.append(["the solver's error", *(number(error, 2) for error in errors)])
    notes = (*dict.fromkeys(note for found in solutions.values() for note in found.notes), *failures.values())
    text = Table(resolve_id(options.env), ["", *map(str.upper, solutions)], rows, notes).text()
    if options.out:
        with locked(options.out):
            for solution in solutions.values():
                write_solution(solution, options.out)
        text += f"\n\nThe arrays and the flow are in {options.out}"
    if options.objective:
        return Output(next(iter(data.values())), text)
    return Output(data | {objective: {"error": message} for objective, message in failures.items()}, text)


def _train(options: Namespace) -> Output:
    from mf_agents.agents.presets import own_settings
    from mf_agents.runs.config import RunConfig, read_toml
    from mf_agents.runs.migrations import migrated_config

    flags = {name: getattr(options, name) for name in _CHOICES}
    flags |= {"timesteps": parse_count("timesteps", options.timesteps), "seed": parse_count("seed", options.seed, 0)}
    flags = {name: value for name, value in flags.items() if value is not None}
    if options.resume and (flags or options.set or options.setting or options.config or options.out):
        raise UsageError("--resume goes on with the run's own configuration. Drop the id and the other choices.")
    config = RunConfig.from_dict((migrated_config(read_toml(options.config)) if options.config else {}) | flags)
    if not options.resume:
        if config.env is None:
            raise UsageError('Name an environment: mfq train ID, or env = "ID" in the file. mfq list shows the ids.')
        config = dataclasses.replace(config, env=(resolve_id if options.env else stored_id)(config.env))
        parameters = config.parameters | _keywords(config.env, options.set)
        settings = own_settings(config) | parse_pairs("--setting", options.setting, ("target", "terminal_weights"))
        config = dataclasses.replace(config, parameters=parameters, settings=settings)
    every = as_number("checkpoint-every", parse_value("checkpoint-every", options.checkpoint_every))

    from mf_agents.experiments import training

    how = training.Options(True, options.tensorboard, every, not options.no_score)
    result = (
        training.resume(options.resume, how, options.overwrite)
        if options.resume
        else training.train(config, options.out, options.overwrite, how)
    )
    lines = [f"Learnt from {result['transitions']:,} transitions in {result['seconds']:.0f} s."]
    lines[0] += _STOP_REASONS[result["stop_reason"]]
    if "errors" in result:
        lines.append(_parameters_table(result).text())
    if "diagnostics" in result:
        lines.append(_diagnostics_table(result["diagnostics"]).text())
    if "score" in result:
        lines.append(_score_table(result["score"]).text())
    return Output(result, "\n\n".join([*lines, f"Saved in {result['folder']}"]))


def _parameters_table(result: dict[str, Any]) -> Table:
    rows = [
        [f"{name}_{index + 1}", f"{learnt: .4f}", f"{true: .4f}"]
        for name, values in result["parameters"].items()
        for index, (learnt, true) in enumerate(zip(values, result["true_parameters"][name], strict=True))
    ]
    errors = "   ".join(f"{name} {number(value, 3)}" for name, value in result["errors"].items())
    return Table("Parameters", ["", " learnt", " true"], rows, ("", errors))


def _diagnostics_table(found: dict[str, Any]) -> Table:
    shares = {"reward": [found["unexplained_reward"]], "terminal reward": [found["unexplained_terminal_reward"]]}
    shares["moves, with their noise"] = found["unexplained_moves"]
    rows = [[f"unexplained {name}", ", ".join(f"{share:.1%}" for share in values)] for name, values in shares.items()]
    rows += [["gain left", number(found["gain_left"], 2)], ["rounds undone", str(found["undone_rounds"])]]
    return Table("The learner's own checks, on held-out rounds", ["", "value"], rows)


def _score_table(score: dict[str, Any]) -> Table:
    def row(name: str, value: float | None, error: float | None = None) -> list[str]:
        return [name, number(value, 5), "" if value is None or error is None else number(error, 2)]

    rows = [
        row("reward", score["reward"], score["stderr"]),
        *(row(f"  {name}", part) for name, part in score["parts"].items()),
    ]
    rows += [row("regret", score["regret"], score["stderr"])]
    rows += [row("exploitability", score["exploitability"], score["exploitability_stderr"])]
    if bound := score.get("exploitability_bound"):
        rows.append(row("exploitability, a lower bound", bound["lower_bound"], bound["stderr"]))
    if (score["truth_error"] or 0) >= 1e-5:
        rows.append(["the solver's error", "", number(score["truth_error"], 2)])
    rows += [row(*statistic) for statistic in score["statistics"].items()]
    return Table(f"Score, over {score['episodes']:,} episodes", ["", "value", "error"], rows, tuple(score["notes"]))


def _evaluate(options: Namespace) -> Output:
    counts = {"seed": parse_count("seed", options.seed, 0), "episodes": parse_count("episodes", options.episodes)}
    counts["cohort_size"], budget = (
        parse_count("cohort-size", options.cohort_size),
        parse_count("timesteps", options.timesteps),
    )

    from mf_agents.agents.loading import load
    from mf_agents.experiments.bound import exploitability_bound

    agent = load(options.run)
    config = agent.config
    keywords = _keywords(config.env, options.set)
    data = dataclasses.asdict(agent.evaluate(**counts, **keywords))
    if options.bound:
        bound = exploitability_bound(
            str(config.env), agent, timesteps=budget, seed=counts["seed"] or 0, **(config.parameters | keywords)
        )
        data["exploitability_bound"] = dataclasses.asdict(bound)
    elif data["exploitability"] is None and not counts["cohort_size"]:
        data["notes"] = [*data["notes"], "--bound learns a best response, for a lower bound on exploitability."]
    return Output(data, _score_table(data).text())


def _plot(options: Namespace) -> Output:
    from mf_agents.runs.folder import FIGURE_FORMATS, RunFolder

    file_format = as_choice("format", options.format.strip().lstrip("."), FIGURE_FORMATS)
    coordinates = [parse_choice(text) for text in options.coordinate]
    action = options.action and parse_choice(options.action)
    times = [as_number("time", parse_value("time", text)) for text in options.time]

    from mf_agents.agents.loading import load
    from mf_agents.pictures.files import save_all

    agents = [load(run) for run in (options.run, *options.beside)]
    choices = coordinates or None, action, times or None
    saved = save_all(agents, RunFolder(options.run), file_format, *choices, overwrite=options.overwrite)
    return Output([str(path) for path in saved], "\n".join(map(str, saved)))


def _compare(options: Namespace) -> Output:
    counts: dict[str, Any] = {
        name: parse_count(name, getattr(options, name)) for name in ("seeds", "timesteps", "episodes")
    }
    keywords, workers = _keywords(resolve_id(options.envs[0]), options.set), _workers(options)

    from mf_agents.experiments.compare import Comparison, compare

    plan = Comparison(
        options.envs,
        parse_names(options.algos),
        parse_names(options.objective),
        **counts,
        parameters=keywords,
        imports=tuple(options.imports),
        command=options.command_line,
    )
    tables, rows = compare(plan, options.out, workers, options.scheduler, options.overwrite)
    text = "\n\n".join([*(table.text() for table in tables), f"Tables and report.html are in {options.out}"])
    return Output(rows, text, int(any(row["error"] for row in rows)))


def _reproduce(options: Namespace) -> Output:
    seed, workers = parse_count("seed", options.seed, 0), _workers(options)
    seeds = parse_count("seeds", options.seeds, maximum=MAX_SEEDS)

    from mf_agents.experiments.paper.reproduce import reproduce

    out = options.out or Path("runs/paper-quick" if options.quick else "runs/paper")
    tables = reproduce(out, options.quick, seed or 0, workers, seeds, options.command_line, options.overwrite)
    text = "\n\n".join([*(table.text() for table in tables), f"Tables and figures are in {out}"])
    return Output(
        [dataclasses.asdict(table) for table in tables],
        text,
        int(any(note.startswith("Failed") for note in tables[0].notes)),
    )


COMMANDS: dict[str, Callable[[Namespace], Output]] = {
    "list": _list,
    "check": _check,
    "train": _train,
    "evaluate": _evaluate,
    "solve": _solve,
    "plot": _plot,
    "compare": _compare,
    "reproduce": _reproduce,
}
