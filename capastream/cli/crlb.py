from dataclasses import asdict

import click

from capastream.cli import options
from capastream.errors import InputError


@click.command()
@click.option("--array", "array_file", metavar="FILE", required=True, help="The array file.")
@click.option(
    "--source",
    "sources",
    metavar="AZ,EL",
    multiple=True,
    required=True,
    callback=options.numbers(float, "30,45", 2),
    help="A source's direction in degrees; repeat for more.",
)
@click.option("--snapshots", type=int, required=True, metavar="T")
@click.option("--noise-power", type=float, required=True, metavar="σ²")
@click.option("--known", is_flag=True, help="The receiver knows the waveforms.")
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
    sources: list[tuple[float, float]],
    snapshots: int,
    noise_power: float,
    known: bool,
    element_area: float | None,
    as_json: bool,
) -> None:
    """Print Cramér-Rao bounds for uncorrelated sources of power 1."""
    import json

    from capastream.arrays.array import Array
    from capastream.arrays.geometries import Aperture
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
        name: bounds.crlb(array, sources, snapshots, noise_power, known=known)
        for name, array in arrays.items()
    }
    if as_json:
        click.echo(json.dumps({name: list(map(asdict, found)) for name, found in results.items()}))
        return
    row = "{:>11}  {:>13}  {:>15}  {:>17}  {}".format
    for name, found in results.items():
        if name == "spda":
            click.echo(f"\nHalf-wavelength array, with {element_area:g} m² to each element:")
        click.echo(
            row("azimuth/deg", "elevation/deg", "azimuth std/deg", "elevation std/deg", "").rstrip()
        )
        for (azimuth, elevation), bound in zip(sources, found, strict=True):
            deviations = (bound.azimuth_std_deg, bound.elevation_std_deg)
            texts = ["singular" if value is None else f"{value:.4g}" for value in deviations]
            click.echo(row(f"{azimuth:g}", f"{elevation:g}", *texts, bound.singular or "").rstrip())
