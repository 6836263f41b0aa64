from pathlib import Path

import click


@click.command()
@click.argument("name", type=Path)
def keygen(name: Path) -> None:
    """Make a key pair for encrypted links: NAME.key and NAME.key_secret."""
    from capastream.runtime.curve import make_keys

    public, secret = make_keys(name)
    click.echo(f"Give {public} to the other host, and keep {secret} here.")
