import json
from contextlib import suppress

import click

from fstcore.backend import ALGORITHMS, FEATURES
from fstcore.backend.registry import AUTOMATIC, backend_class, backend_names, backend_status
from fstcore.cli.options import json_option
from fstcore.errors import BackendError


@click.command("backends")
@click.option("--check", is_flag=True, help="Test each backend that can run against serial.")
@json_option
def command(check: bool, as_json: bool) -> int:
    """List the backends, what each supports, and why any cannot run here."""
    if check:
        return _check(as_json)
    for name in backend_names():
        status, supports = backend_status(name), []
        with suppress(BackendError):  # the status has said so
            supports = [each for each in ALGORITHMS + FEATURES if each in backend_class(name).supports]
        if as_json:
            fields = {"name": name, "default": name == AUTOMATIC, **status._asdict(), "supports": supports}
            click.echo(json.dumps(fields))
        else:
            state = "unavailable" if not status.available else "default" if name == AUTOMATIC else "available"
            click.echo(f"{name:<10}{state:<13}{status.detail}")
            click.echo(f"{'':<23}supports {', '.join(supports) or 'nothing'}")
    return 0


def _check(as_json: bool) -> int:
    from fstcore.testing.self_test import self_test

    failures = 0
    for name in backend_names():
        status, result, detail = backend_status(name), "unavailable", ""
        if status.available:
            passed, detail = self_test(name)
            result, failures = "ok" if passed else "FAILED", failures + (not passed)
        detail = "; ".join(filter(None, (detail, status.detail)))
        fields = {"name": name, "available": status.available, "check": result.lower(), "detail": detail}
        click.echo(json.dumps(fields) if as_json else f"{name:<10}{result:<13}{detail}")
    return int(failures > 0)
