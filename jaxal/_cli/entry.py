"""From the words of a call to its exit status."""

import argparse
import contextlib
import gc
import os
import sys
import traceback
import warnings

from jaxal._ampl import solver
from jaxal._base.text import printable
from jaxal._cli import arguments, commands, jax_config, problem_source

_MISTAKE, _FAULT, _CLOSED_PIPE = 2, 3, 141


def _ampl(options: argparse.Namespace, say: commands.Say) -> int:
    """`jaxal stub -AMPL`. The outcome is in the `.sol` file, which callers read only after a status of 0."""
    say(solver.answer(options.stub, options.settings))
    return 0


_COMMANDS = commands.BY_NAME | {"-AMPL": _ampl}


def run(words: list[str], *, owns_process: bool) -> int:
    """Carry out a call, and return its exit status."""
    if owns_process:
        # Else each full collection, and the last one at exit, walks all that importing JAX has made.
        gc.freeze()
        warnings.formatwarning = _warning
    out = sys.stdout

    def say(text: str) -> None:
        encoding = out.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=out, flush=True)

    try:
        options = arguments.parse(words)
        jax_config.configure()
        # What a user's model prints must not mix with a table or with JSON.
        with contextlib.redirect_stdout(sys.stderr):
            return _COMMANDS[options.command](options, say)
    except KeyboardInterrupt:
        return commands.INTERRUPTED
    except Exception as error:
        location = _location(error, words)
        if isinstance(error, BrokenPipeError) and not location:
            os.dup2(os.open(os.devnull, os.O_WRONLY), out.fileno())  # or Python complains again at exit
            return _CLOSED_PIPE
        mistake = location or isinstance(error, ValueError | TypeError | OSError | ImportError | MemoryError)
        if "--traceback" in words or not mistake:
            traceback.print_exception(error)
        print(f"jaxal: {_one_line(error, location)}", file=sys.stderr)
        return _MISTAKE if mistake else _FAULT


def _warning(message: Warning | str, *_: object, **__: object) -> str:
    """Python would show a warning with the line that called jaxal, which here is only the launcher's."""
    return f"jaxal: warning: {message}\n"


def _location(error: BaseException | None, words: list[str]) -> str:
    """The line of a user's file at which an error or its cause arose; empty if there is none."""
    if error is None:
        return ""
    files = {str(path) for word in words if (path := problem_source.file_of(word)[0])}
    lines = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        lines.append((error.filename or "", error.lineno or 1))
    locations = [f"{file}, line {line}" for file, line in lines if file in files]
    return _location(error.__cause__, words) or (locations[-1] if locations else "")


def _one_line(error: Exception, location: str) -> str:
    text = str(error)
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    if isinstance(error, SyntaxError):
        text = error.msg
    notes = [note for note in getattr(error, "__notes__", ()) if "JAX_TRACEBACK_FILTERING" not in note]
    text = "; ".join([text.strip().partition("\n\n")[0], *notes])
    if location or not text:
        text = ": ".join(filter(None, (location, type(error).__name__, text)))
    return printable(" ".join(text.split()))
