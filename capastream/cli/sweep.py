from pathlib import Path
from typing import Any

import click

from capastream.cli import options
from capastream.cli.checks import refuse


@click.command()
@click.argument("scene_file", metavar="SCENE", type=Path)
@click.option(
    "--vary",
    type=click.Choice(["snr", "noise", "snapshots", "separation", "order", "chains"]),
    help="The first source's SNR in dB, σ², the window, the degrees between the first two "
    "sources, the aperture's order or the combiner's chains. Leave it out for one point.",
)
@click.option(
    "--values",
    metavar="A,B,…",
    callback=options.numbers(float, "-10,0,10"),
    help="What --vary is set to.",
)
@click.option(
    "--method",
    "methods",
    metavar="METHOD",
    multiple=True,
    default=["ml"],
    help="ml, music, bartlett, capon, pilots, or your own f(samples, array, sources) as "
    "FILE.py:FUNCTION or MODULE:FUNCTION; repeat to compare.",
)
@click.option("--trials", default=100, metavar="N", help="At each point.")
@click.option(
    "--snapshots",
    type=int,
    metavar="T",
    help="In a trial.  [default: 2000, or the scene's duration if shorter]",
)
@click.option(
    "--sources",
    metavar="auto|M",
    callback=options.source_count,
    help="What the methods are told.  [default: the true count]",
)
@click.option("--seed", type=int, help="In place of the scene's seed.")
@click.option(
    "--spda",
    type=options.FINITE,
    metavar="AREA",
    help="Also try a half-wavelength array whose elements collect over AREA m² each.",
)
@click.option("--output", type=Path, metavar="FILE.csv", help="Write every column as CSV.")
@click.option("--plot", type=Path, metavar="PICTURE", help="Draw the errors and the bounds.")
@options.overwrite
@click.option("--cores", type=int, metavar="N", help="Processes that run trials.  [default: all]")
@click.option("--scheduler", metavar="ADDRESS", help="Run the trials on this Dask cluster.")
@options.as_json
def sweep(
    scene_file: Path,
    methods: tuple[str, ...],
    output: Path | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Measure methods' errors on a scene by Monte Carlo trials, beside the bounds."""
    import json

    from capastream.arrays.spec import named_files
    from capastream.cli.user_methods import load_function
    from capastream.io.files import check_output
    from capastream.io.scene_file import load_scene
    from capastream.monitor.plots import check_picture
    from capastream.monte_carlo import runner
    from capastream.monte_carlo.methods import Method
    from capastream.monte_carlo.rows import repeatable
    from capastream.runtime.paths import check_apart

    outputs = [path for path in (output, plot) if path is not None]
    if not outputs:
        refuse("needs --output or --plot", "overwrite")
    scene, inputs = load_scene(scene_file), named_files(scene_file)
    named: dict[str, Method] = {}
    for text in dict.fromkeys(methods):
        if ":" not in text:
            named[text] = text
            continue
        function, file = load_function(text)
        name = text.rpartition(":")[2]
        named[text if name in named or name in methods else name] = function
        if file is not None:
            inputs.append(file)
    check_apart(outputs, inputs)
    for path in outputs:
        check_output(path, overwrite)
    if plot is not None:
        check_picture(plot)
    result = runner.sweep(scene, methods=named, **settings)
    # The files come first, since a closed pipe on stdout ends the command.
    if output is not None:
        result.save(output, overwrite=overwrite)
    if plot is not None:
        result.plot(plot, overwrite=overwrite)
    if as_json:
        for row in result.rows:
            click.echo(json.dumps(repeatable(row)))
    else:
        click.echo(result)
