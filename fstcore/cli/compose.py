import click

from fstcore.cli.options import encoding_option, output_options, weights_option
from fstcore.formats import check_writable, read, write
from fstcore.operations.compose import compose


@click.command("compose")
@click.argument("first")
@click.argument("second")
@output_options
@weights_option
@encoding_option
def command(
    first: str, second: str, output: str, format: str | None, weights: str, encoding: str | None
) -> None:
    """Write the machine that feeds the output of FIRST to SECOND."""
    check_writable(output, format, factors=False)
    write(
        compose(*(read(path, weights=weights, encoding=encoding) for path in (first, second))), output, format
    )
