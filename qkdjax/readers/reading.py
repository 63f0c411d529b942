"""The `network.*` keys that say how to read a file or a graph."""

from qkdjax.core.declare import Section, setting
from qkdjax.inputs.text import Encoding


class ReadOptions(Section):
    """What the readers need of `network.*`. `NetworkOptions` adds the other keys."""

    sites_file: str | None = setting(None, "", "A table of sites to go with `network.file`.", path=True)
    sheet: str | None = setting(
        None, "", "The workbook's sheet of links; by default the first that has links."
    )
    layers: tuple[str, ...] = setting(
        (), "", "The layers of a GeoPackage, or the folders of a KML file, to read.", source=""
    )
    encoding: str | None = setting(None, "", "Code page of files that are not Unicode, such as cp1250.")
    from_column: str | None = setting(None, "", "Header of the links' first ends, if it is not recognised.")
    to_column: str | None = setting(None, "", "Header of the links' second ends, likewise.")
    length_column: str | None = setting(None, "", "Header of the links' lengths, likewise.")
    site_column: str | None = setting(None, "", "Header of the sites' names, likewise.")
    length_unit: str | None = setting(
        None, "", "Unit of a length column whose header names none.", choices=("km", "m", "mi")
    )
    coordinates: str | None = setting(
        None,
        "",
        "Unit of x, y and geometry. Unset, geometry is in degrees and x, y only draw.",
        choices=("degrees", "km", "m"),
    )
    snap_m: float = setting(
        50.0, "m", "A drawn line that ends this close to a site ends at it.", low=0.001, high=1e5
    )
    detour: float = setting(
        1.3,
        "",
        "Fibre length over straight-line distance, for lengths from coordinates.",
        label="Fibre detour factor",
        low=1,
        high=10,
    )
    default_length_km: float | None = setting(
        None, "km", "Length of links that have no length, geometry or coordinates.", low=0, high=1e5
    )
    parallel: str = setting(
        "keep", "", "Keep each parallel link in a file, or only the shortest.", choices=("keep", "merge")
    )
    transformers: str = setting(
        "keep",
        "",
        "Keep each transformer as a link of zero length, or merge its buses into one site.",
        choices=("keep", "merge"),
    )

    @property
    def text_encoding(self) -> Encoding:
        """The code page that the user gave, with the key for an error to name."""
        return Encoding("network.encoding", self.encoding)

    @property
    def named_columns(self) -> dict[str, str]:
        """The headers that the user gave, by key."""
        names = ("from_column", "to_column", "length_column", "site_column")
        return {f"network.{name}": getattr(self, name) for name in names if getattr(self, name)}

    @property
    def geometry_unit(self) -> str:
        """The unit of a geometry whose file declares none."""
        return self.coordinates or "degrees"
