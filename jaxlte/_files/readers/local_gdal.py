"""Opens rasters with GDAL, and keeps it from opening anything that is not on this machine."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ..._core.text import MAX_TEXT_BYTES, check_size

# Drivers of services, and of files that only point to other datasets. XYZ is read as a table.
_UNUSED = re.compile(
    "WMS|WMTS|WCS|HTTP|OGCAPI|EEDAI?|DAAS|PLMOSAIC|PLSCENES|NGW|PostGISRaster|GeoRaster|STACIT"
    "|STACTA|GTI|GDALG|KMLSUPEROVERLAY|MAP|DERIVED|TileDB|JPIPKAK|MEM|VRT|XYZ"
)
# For formats that name their data files in a header: no request can leave.
_OFFLINE = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "offline://",
    "GDAL_HTTPS_PROXY": "offline://",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
}
_SERVICE = re.compile(
    rb"<(\w+:)?(GDAL_WMS|GDAL_WMTS|WCS_GDAL|WMT_MS_Capabilities|WMS_Capabilities|Capabilities"
    rb"|TileMap|GDALTileIndexDataset|CachedSource)\b",
    re.I,
)
_REMOTE = re.compile(r"://|[/\\]vsi\w+[/\\?]|^\s*[/\\]{2}", re.I)


def points_elsewhere(start: bytes) -> bool:
    return b"<VRTDataset" in start or bool(_SERVICE.search(start))


@contextlib.contextmanager
def offline() -> Iterator[None]:
    import rasterio

    with warnings.catch_warnings(), rasterio.Env(AAIGRID_DATATYPE="Float64", **_OFFLINE):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.simplefilter("ignore", rasterio.errors.NodataShadowWarning)  # we apply both
        yield


def opened(name: str, *, is_virtual: bool = False) -> Any:
    """To be called inside `offline`."""
    import rasterio

    with rasterio.Env() as environment:
        drivers = (
            ["VRT"]
            if is_virtual
            else [d for d in environment.drivers() if not _UNUSED.fullmatch(d)]
        )
    return rasterio.io.DatasetReader(name, driver=drivers)


def check_local(path: Path, seen: set[Path] | None = None) -> bool:
    """Refuse a raster that leads off the machine. True if it is a virtual one, a VRT."""
    seen = set() if seen is None else seen
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(4096)
    is_virtual = b"<VRTDataset" in start[:1024].partition(b"\0")[0]
    if path.resolve() in seen:
        return is_virtual
    seen.add(path.resolve())
    if _SERVICE.search(start.partition(b"\0")[0]):
        raise _remote(path, "a web service or an index of tiles")
    # GDAL opens these with any driver.
    beside = [Path(f"{path}.{suffix}") for suffix in ("msk", "MSK", "ovr", "OVR")]
    for other in beside:
        check_local(other, seen)
    for source, is_raw in _sources(path) if is_virtual else ():
        if not check_local(source, seen) and not is_raw:
            try:
                opened(str(source)).close()
            except OSError:
                raise _remote(path, f"{source}, which is not a plain raster") from None
    return is_virtual


def _sources(path: Path) -> Iterator[tuple[Path, bool]]:
    check_size(path, path.stat().st_size, MAX_TEXT_BYTES)
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is damaged: {error}.") from None
    for parent in root.iter():
        for element in parent:
            tag, text = element.tag.rpartition("}")[2].lower(), (element.text or "").strip()
            attributes = {key.lower(): value for key, value in element.attrib.items()}
            is_note = tag in ("description", "mdi") and "DATASET" not in attributes.get("key", "")
            for value in () if is_note else (text, *attributes.values()):
                if _REMOTE.search(value) and not (tag == "srs" and "[" in value):
                    raise _remote(path, f"{value:.80}")
            if tag in ("sourcefilename", "sourcedataset"):
                is_relative = attributes.get("relativetovrt", "0") != "0"
                source = path.parent / text if is_relative else Path(text)
                if not source.is_file():
                    raise _remote(path, f"{text:.80}, which is not a file here")
                yield source.absolute(), parent.get("subClass") == "VRTRawRasterBand"


def _remote(path: Path, target: str) -> ValueError:
    return ValueError(
        f"{path} points to {target}. Only files on this machine are read, and nothing remote; "
        "save a local copy first, as with gdal_translate."
    )
