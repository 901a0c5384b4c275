"""`import`."""

import click

from ccmtui._cli.output import show


@click.command("import")
@click.argument("file")
@click.option(
    "--ion",
    multiple=True,
    metavar="NAME=SPIN",
    help="An element, an ion or a site's label, with its spin: Fe=5/2, Co2+=1/2 or Mn1=2. Repeatable.",
)
@click.option(
    "--bonds", metavar="N", help="How many classes of bonds. Default: four, or enough to join all sites."
)
@click.option("--block", metavar="NAME", help="Of a file with several. Default: the first that has the ions.")
def import_command(file: str, ion: tuple[str, ...], bonds: str | None, block: str | None) -> None:
    """Print a model file for a CIF or a magnetic CIF.

    Keep it, and put in your couplings: ccmtui import MnF2.cif --ion Mn=5/2 > MnF2.toml
    """
    from ccmengine.inputs import crystal_model

    show(crystal_model(file, ion, bonds, block))
