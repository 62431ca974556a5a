import http.server
import threading
import warnings

import numpy as np
import pytest
from PIL import Image

import jaxlte as lte
from jaxlte._files.maps import read_source
from jaxlte._files.readers.request import Request
from jaxlte._maps.orientation import oriented
from tests.support.sample_map import DATES, DAYS, HOLES, MAP, STACK, TOP_FIRST, check

rasterio = pytest.importorskip("rasterio")
pytest.importorskip("rasterio.shutil")

NORTH_UP = rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)
GAPPED = HOLES.T[::-1]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.tif"


def write(
    path, bands, transform=NORTH_UP, driver="GTiff", palette=None, nodata=None, crs=None, **more
):
    bands = np.reshape(bands, (-1, *np.shape(bands)[-2:]))
    count, height, width = bands.shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(
            path, "w", driver, width, height, count, crs, transform, bands.dtype, nodata
        ) as file:
            for name, value in more.items():
                setattr(file, name, value)
            if palette:
                file.write_colormap(1, palette)
            file.write(bands)
    return path


def labels(path):
    return oriented(read_source(Request(path)))


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        ("GTiff", "a.csv"),
        ("HFA", "a.img"),
        ("ENVI", "a.dat"),
        ("EHdr", "a.bil"),
        ("AAIGrid", "a.txt"),
        ("GSAG", "a.grd"),
        ("GS7BG", "a.grd"),
        ("SAGA", "a.sdat"),
        ("RST", "a.rst"),
        ("RRASTER", "a.grd"),
        ("GPKG", "a.gpkg"),
        ("VRT", "a.vrt"),
        ("netCDF", "a.nc"),
    ],
)
def test_whatever_gdal_writes(path, driver, name):
    write(path, np.nan_to_num(GAPPED, nan=-9999).astype("f4"), nodata=-9999, crs="EPSG:32633")
    try:
        rasterio.shutil.copy(path, path.with_name(name), driver=driver)
    except Exception as error:
        if driver != "GS7BG":
            raise
        pytest.skip(f"some versions of GDAL cannot write this format: {error}")
    check(path.with_name(name), HOLES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_ascii_grid_that_was_saved_again(path, encoding):
    header = "NCOLS 6\nNROWS 4\nXLLCENTER 0\nYLLCENTER 0\nCELLSIZE 0,5\nNODATA_VALUE -1\n"
    rows = "\n".join(" ".join(map(str, row)) for row in np.nan_to_num(GAPPED, nan=-1))
    path.write_text(header + rows.replace(".", ","), encoding, newline="\r\n")
    check(path, HOLES)


@pytest.mark.parametrize(
    ("rows", "transform"),
    [
        (MAP.T, (30, 0, 0, 0, 30, 9)),
        (TOP_FIRST[:, ::-1], (-30, 0, 0, 0, -30, 0)),
        (MAP, (0, 30, 0, 30, 0, 0)),
        (TOP_FIRST, (30, 1e-9, 0, 1e-9, -30, 0)),
    ],
)
def test_any_direction(path, rows, transform):
    assert check(write(path, rows, rasterio.Affine(*transform))).placement == "cells"


def test_a_rotation_that_matters(path):
    write(path, TOP_FIRST, rasterio.Affine(30, 5, 0, 5, -30, 0))
    with pytest.raises(ValueError, match=r"rotated.*layout='matrix'"):
        lte.read_map(path)
    check(path, layout="matrix")


def test_real_coordinates_and_type(path):
    write(path, TOP_FIRST.astype("f4"), rasterio.Affine(1, 0, 10, 0, -1, 62), crs="EPSG:4326")
    found = labels(path)
    assert found.values.dtype == np.float32 and found.x_scale == pytest.approx(0.5)
    assert found.coordinates[1].tolist() == [58.5, 59.5, 60.5, 61.5]


def test_scale_offset_and_alpha(path):
    packed, roles = np.uint8(4 * TOP_FIRST + 8), rasterio.enums.ColorInterp
    bands = [packed, np.uint8(255 * ~np.isnan(GAPPED))]
    check(
        write(
            path, bands, scales=(0.25, 1), offsets=(-2, 0), colorinterp=(roles.gray, roles.alpha)
        ),
        HOLES,
    )


def test_bands(path):
    bands = [values.T[::-1] for values in STACK]
    write(path, bands, descriptions=("rain", "heat", "wind"))
    with pytest.raises(ValueError, match=r"2 \(heat\).*variable="):
        lte.read_map(path)
    for variable in (2, "2", "heat"):
        check(path, 2 * MAP, variable=variable)
    assert check(path, STACK, axes="t=band").times.tolist() == [0, 1, 2]
    for form in ("%Y-%m-%d", "X%Y.%m.%d", "%Y%m%d_NDVI"):
        write(path, bands, descriptions=tuple(DATES.strftime(form)))
        assert check(path, STACK, time_units="days").times.tolist() == DAYS


def test_palettes(path):
    codes = np.where(TOP_FIRST > 3, 11, 42).astype("u1")
    write(path, codes, palette={11: (0, 0, 255), 42: (0, 99, 0)})
    assert check(path, np.where(MAP > 3, 11, 42)).classes
    write(path, np.uint8(TOP_FIRST <= 3), palette={0: (255,) * 3, 1: (0,) * 3})
    assert not check(path, MAP > 3).classes
    write(path, np.uint8(4 * TOP_FIRST), palette={k: (k,) * 3 for k in range(256)})
    assert not check(path, 4 * MAP).classes


def test_a_large_raster_is_refused_unread(path):
    options = {"transform": NORTH_UP, "dtype": "uint8", "sparse_ok": True, "tiled": True}
    rasterio.open(path, "w", "GTiff", 20000, 20000, 1, **options).close()
    with pytest.raises(ValueError, match="the limit for its kind"):
        lte.read_map(path)


def virtual(source):
    return (
        '<VRTDataset rasterXSize="6" rasterYSize="4"><VRTRasterBand dataType="Byte" band="1">'
        f"<SimpleSource><SourceFilename>{source}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )


def test_nothing_remote_is_opened(tmp_path):
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def handle(self):
            requests.append(self.client_address)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/a.tif"
        files = {
            "a.vrt": virtual(f"/vsicurl/{url}"),
            "b.txt": virtual(url),
            "c.xml": f'<GDAL_WMS><Service name="TMS"><ServerUrl>{url}</ServerUrl>'
            "</Service></GDAL_WMS>",
            "d.vrt": virtual(tmp_path / "a.vrt"),
            "e.vrt": virtual(tmp_path / "c.xml"),
            "f.tif.msk": virtual(url),
        }
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        write(tmp_path / "plain.tif", TOP_FIRST).rename(tmp_path / "f.tif")
        try:
            for name in files:
                with pytest.raises(ValueError, match="nothing remote"):
                    lte.read_map(tmp_path / name.removesuffix(".msk"))
        finally:
            server.shutdown()
    assert not requests


@pytest.mark.parametrize("name", ["a.png", "a.gif", "a.bmp", "a.pgm"])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_grey_picture(tmp_path, name, mode):
    Image.fromarray(np.uint8(40 * TOP_FIRST)).convert(mode).save(tmp_path / name)
    check(tmp_path / name, MAP * 40 / 255)
    assert 127 / 255 < labels(tmp_path / name).threshold <= 128 / 255


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_sixteen_bits(tmp_path, channels):
    levels = np.uint16(400 * TOP_FIRST)
    bands = [levels, np.full_like(levels, 65535)] if channels == 2 else [levels] * channels
    check(write(tmp_path / "a.png", bands, None, "PNG"), MAP * 400 / 65535)


def test_pictures_of_codes(tmp_path):
    path = tmp_path / "a.png"
    Image.fromarray(np.uint8(TOP_FIRST > 3)).save(path)
    check(path, MAP > 3)
    image = Image.fromarray(np.uint8(TOP_FIRST) % 3)
    image.putpalette([255, 0, 0, 0, 255, 0, 0, 0, 255])
    image.save(path)
    with pytest.warns(UserWarning, match="classes=True for the palette's codes"):
        assert lte.read_map(path).classes
    check(path, np.uint8(MAP) % 3, classes=True)
    image.convert("RGB").save(path)
    check(path, np.uint8(MAP) % 3 == 1, variable="green")
