from typing import Any

import click

from fstcore.cli.options import encoding_option, how_to_read, output_options, reading_options
from fstcore.formats import check_writable, read, write
from fstcore.operations.compose import compose


@click.command("compose")
@click.argument("first")
@click.argument("second")
@output_options
@reading_options
@encoding_option
def command(first: str, second: str, output: str, format: str | None, **options: Any) -> None:
    """Write the machine that feeds the output of FIRST to SECOND."""
    check_writable(output, format, factors=False)
    write(compose(*(read(path, **how_to_read(options)) for path in (first, second))), output, format)
