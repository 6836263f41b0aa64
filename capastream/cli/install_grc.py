import json
import os
import sys
from pathlib import Path

import click

_MODULE, _BLOCK = "capastream_grc.py", "capastream_direction_finder.block.yml"


@click.command()
@click.option("--folder", type=Path, help="In place of Companion's own; add it to GRC_BLOCKS_PATH.")
def install_grc(folder: Path | None) -> None:
    """Install the GNU Radio Companion block, to run this copy of capastream."""
    folder = (folder or _companions_folder()).expanduser().resolve()
    from importlib.resources import files

    from capastream.io.files import save
    from capastream.textfile import naming

    ours = files("capastream.companion")
    # Companion reads the path as a template, in which a dollar sign has a meaning.
    literal = repr(str(folder)).replace("$", r"\x24").replace("<%", r"\x3c%")
    texts = {
        _MODULE: ours.joinpath(_MODULE).read_text("utf-8"),
        _BLOCK: ours.joinpath(_BLOCK).read_text("utf-8").replace("FOLDER", literal),
        "capastream_grc.json": json.dumps([sys.executable, "-m", "capastream"]),
    }
    with naming(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        save(folder / name, text.encode(), overwrite=True)
    click.echo(f"installed in {folder}; restart Companion, and look under capastream", err=True)


def _companions_folder() -> Path:
    """Later releases of GNU Radio 3.10 have a new one, but use the old while the new is absent."""
    state = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state", "gnuradio").expanduser()
    return Path(os.environ.get("GRC_HIER_PATH") or (state if state.is_dir() else "~/.grc_gnuradio"))
