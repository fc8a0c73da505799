"""The `mfq` command. It parses and prints, and imports torch only for the commands that need it."""

import contextlib
import json
import os
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mf_agents.cli.parser import UsageError, make_parser
from mf_envs.user_code import import_user_module


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = make_parser().parse_args(arguments)
        options.command_line = shlex.join(["mfq", *(sys.argv[1:] if arguments is None else arguments)])
        from mf_agents.cli.commands import COMMANDS

        # As `python -m` does, so that a module in the current folder can be named.
        if options.imports or any(":" in word for word in sys.argv[1:] + list(arguments or ())):
            sys.path.append(str(Path.cwd()))
        with warnings.catch_warnings(), _printing_to_stderr():
            warnings.showwarning = _show_warning
            for module in options.imports:
                import_user_module(module)
            output = COMMANDS[options.command](options)
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="replace")
        print(json.dumps(output.data, indent=2) if options.json else output.text, flush=True)
        return output.exit_code
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 141
    except Exception as error:
        from mf_agents.common.errors import DivergenceError, Interrupted

        if os.environ.get("MFQ_TRACEBACK") or not isinstance(
            error, ValueError | OSError | ImportError | MemoryError | DivergenceError | Interrupted
        ):
            raise
        code = (
            128 + error.signal_number if isinstance(error, Interrupted) else 2 if isinstance(error, UsageError) else 1
        )
        return _fail(str(error), code)


@contextlib.contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """The output holds the result alone. Workers and compiled code write to its descriptor, so that moves too."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # a stream is closed
            output = os.dup(1)
            stack.callback(os.close, output)
            sys.stdout.flush()
            os.dup2(2, 1)
            stack.callback(os.dup2, output, 1)
            stack.callback(sys.stdout.flush)
        with contextlib.redirect_stdout(sys.stderr):
            yield


def _fail(message: str, code: int) -> int:
    print("mfq:", " ".join(line.strip() for line in message.splitlines()), file=sys.stderr)
    return code


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"mfq: warning: {message}", file=sys.stderr, flush=True)
