from dataclasses import asdict

import click

from capastream.cli import options
from capastream.errors import InputError


@click.command()
@click.option("--array", "array_file", metavar="FILE", required=True, help="The array file.")
@click.option(
    "--source",
    "sources",
    metavar="AZ,EL[,RANGE]",
    multiple=True,
    required=True,
    callback=options.numbers(float, "30,45"),
    help="A source's direction in degrees, and its range in metres if it is near; repeat for more.",
)
@click.option("--snapshots", type=int, required=True, metavar="T")
@click.option("--noise-power", type=float, required=True, metavar="σ²")
@click.option(
    "--band",
    metavar="LOW,HIGH",
    callback=options.numbers(float, "-150e6,150e6", 2),
    help="The sources fill this band evenly, in Hz from the array's frequency if it has one.",
)
@click.option("--known", is_flag=True, help="The receiver knows the waveforms.")
@click.option(
    "--stochastic",
    is_flag=True,
    help="The waveforms are Gaussian. This bound is the tighter one at a low SNR.",
)
@click.option(
    "--spda",
    "element_area",
    type=float,
    metavar="AREA",
    help="Also the bounds of a half-wavelength array whose elements collect over AREA m² each.",
)
@options.as_json
def crlb(
    array_file: str,
    sources: list[tuple[float, ...]],
    snapshots: int,
    noise_power: float,
    band: tuple[float, float] | None,
    known: bool,
    stochastic: bool,
    element_area: float | None,
    as_json: bool,
) -> None:
    """Print Cramér-Rao bounds for uncorrelated sources of power 1."""
    import json

    from capastream.arrays.array import Array
    from capastream.arrays.geometries import UNWEIGHTED_FIELD, Aperture, lacks_areas
    from capastream.arrays.spec import load_array
    from capastream.dsp import crlb as bounds

    arrays: dict[str, Array] = {"sources": load_array(array_file)}
    if element_area is not None:
        if not isinstance(aperture := arrays["sources"], Aperture) or aperture.noise != "field":
            raise InputError(
                "--spda compares with an aperture in field noise; this array is not one"
            )
        arrays["spda"] = bounds.spda(aperture, element_area)
    results = {
        name: bounds.crlb(
            array, sources, snapshots, noise_power, known=known, band=band, stochastic=stochastic
        )
        for name, array in arrays.items()
    }
    # This goes with the numbers as well as to stderr, which a script may discard.
    warning = {"warning": UNWEIGHTED_FIELD} if lacks_areas(arrays["sources"]) else {}
    if as_json:
        tables = {name: list(map(asdict, found)) for name, found in results.items()}
        click.echo(json.dumps(tables | warning))
        return
    near = len(sources[0]) == 3
    headings = ["azimuth/deg", "elevation/deg", *["range/m"] * near]
    headings += ["azimuth std/deg", "elevation std/deg", *["range std/m"] * near]
    for name, found in results.items():
        if name == "spda":
            click.echo(f"\nHalf-wavelength array, with {element_area:g} m² to each element:")
        click.echo("  ".join(headings))
        for source, bound in zip(sources, found, strict=True):
            deviations = [
                bound.azimuth_std_deg,
                bound.elevation_std_deg,
                *[bound.range_std_m] * near,
            ]
            texts = [f"{value:g}" for value in source]
            texts += ["singular" if value is None else f"{value:.4g}" for value in deviations]
            cells = map(str.rjust, texts, map(len, headings))
            click.echo("  ".join([*cells, bound.singular or ""]).rstrip())
    if warning:
        click.echo("These bounds take each node's area as 1 m², since the array has no `weights`.")
