"""Turn coordinates in a declared projection into longitude and latitude, through pyproj."""

from collections.abc import Sequence

import numpy as np

from qkdjax.core.errors import InputError


def convert(
    parts: Sequence[np.ndarray], declared: str | None, where: str, unit: str | None, notes: list[str]
) -> None:
    """Rewrite each array of x and y in degrees. With no projection, they stay in `unit`, the user's key."""
    import pyproj

    if not parts:
        return
    points = np.concatenate(parts)
    like_degrees = bool((np.abs(points) <= (360, 90)).all())
    try:
        crs = pyproj.CRS(declared) if declared else None
        if crs is None or not (crs.is_projected or crs.is_geographic) or crs.name.startswith("Undefined"):
            if unit is None and not like_degrees:
                raise InputError(
                    f"{where} declares no projection, and is not in degrees. Export it with one (a "
                    "Shapefile's is in its .prj file), or set network.coordinates to m or km."
                )
            notes.append(f"{where} declares no projection. Read in {unit or 'degrees'}.")
            return
        if unit not in (None, "degrees"):
            raise InputError(f"{where} declares its projection, {crs.name}. Remove network.coordinates.")
        online = pyproj.network.is_network_enabled()
        pyproj.network.set_network_enabled(False)  # PROJ may be set to download grids for datum shifts
        try:
            transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
            degrees = np.array(transformer.transform(*points.T.tolist())).T
        finally:
            pyproj.network.set_network_enabled(online)
    except pyproj.exceptions.ProjError:
        raise InputError(f"{where}: its projection cannot be converted. Export it in WGS 84.") from None
    if (crs.is_projected and like_degrees) or not (np.abs(degrees) <= (360, 90)).all():
        x, y = points[0]
        raise InputError(
            f"{where} declares {crs.name}, which does not fit coordinates such as ({x:g}, {y:g}). "
            "Assign the right projection in your GIS program."
        )
    if crs.is_projected:
        notes.append(f"{where}: converted {crs.name} to longitude and latitude.")
    ends = np.cumsum([len(part) for part in parts])
    for part, converted in zip(parts, np.split(degrees, ends[:-1]), strict=True):
        part[:] = converted
