"""The ``jlingam`` command. It is not a Python interface."""

import contextlib
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence

from jlingam.cli.arguments import build_parser

# Exit statuses. A shell gives 128 plus the number of the signal for the last two.
_BAD_INPUT = 2
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        options = build_parser().parse_args(argv)
        options.command_line = sys.argv[1:] if argv is None else list(argv)
        if hasattr(sys.stdout, "reconfigure"):  # a name in any script must not crash a report
            sys.stdout.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.showwarning = _note_printer()
            with (
                _exit_on_interrupt(),
                _exempt_from_garbage_collection() if argv is None else contextlib.nullcontext(),
            ):
                from jlingam.cli import fit, outputs, root_causes
            if argv is None:
                _compile_quickly()
            outputs.run(fit.report if options.command == "fit" else root_causes.report, options)
    except KeyboardInterrupt:
        print("\njlingam: interrupted", file=sys.stderr, flush=True)
        if argv is None:  # the process is ours, and need not wait for threads that are computing
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (ValueError, ImportError) as error:
        return _refuse(str(error))
    except MemoryError:
        return _refuse("The table does not fit in memory. Use fewer rows or columns.")
    return 0


@contextlib.contextmanager
def _exit_on_interrupt() -> Iterator[None]:
    """Leave at once on Ctrl-C. Raised inside an extension's import, it would print a traceback."""
    previous = signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@contextlib.contextmanager
def _exempt_from_garbage_collection() -> Iterator[None]:
    """Hide what the block makes from the collector: scanning modules is a tenth of a quick run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _compile_quickly() -> None:
    """Set up a process that is ours for tracing, which makes many objects that live on."""
    import jax

    gc.set_threshold(200_000, 50, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only a debugger reads those
    if jax.__version_info__ < (0, 11):  # one device needs no partitioner, and the older costs less
        jax.config.update("jax_use_shardy_partitioner", False)


def _note_printer() -> Callable[..., None]:
    """Return a ``showwarning`` that prints each note once, though several steps may give it."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Note: {message}", file=sys.stderr)

    return show


def _refuse(message: str) -> int:
    print(f"jlingam: error: {message}", file=sys.stderr)
    return _BAD_INPUT
