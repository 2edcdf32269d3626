import json
from contextlib import suppress

import click

from fstcore.backend import ALGORITHMS, FEATURES
from fstcore.backend.registry import AUTOMATIC, backend_class, backend_names, backend_status
from fstcore.cli.options import json_option
from fstcore.errors import BackendError


@click.command("backends")
@json_option
def command(as_json: bool) -> None:
    """List the backends, what each supports, and why any cannot run here."""
    for name in backend_names():
        status, supports = backend_status(name), []
        with suppress(BackendError):  # the status has said so
            supports = [each for each in ALGORITHMS + FEATURES if each in backend_class(name).supports]
        if as_json:
            click.echo(
                json.dumps(
                    {"name": name, "default": name == AUTOMATIC, **status._asdict(), "supports": supports}
                )
            )
        else:
            state = "unavailable" if not status.available else "default" if name == AUTOMATIC else "available"
            click.echo(
                f"{name:<10}{state:<13}{status.detail}\n{'':<23}supports {', '.join(supports) or 'nothing'}"
            )
