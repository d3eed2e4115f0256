"""FCS files: what is decoded, which channels are coordinates, and on what scale."""

import warnings
from pathlib import Path

import flowio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_instruments import fcs

import mfm
from mfm import read
from mfm.data._expression import measured

FIXTURES = Path(__file__).parent / "fixtures"
STEPS = np.c_[np.arange(1, 1024, 8), np.arange(1024, 0, -8) - 1]
PANEL = "FITC-A:CD4 PE-A:CD8 APC-A:CD25"

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def course(tmp_path):
    def write(*contents, **options):
        paths = {day: tmp_path / f"day{day}.fcs" for day in (0, 1)}
        for path, content in zip(paths.values(), (contents[0], contents[-1]), strict=True):
            path.write_bytes(content)
        return read(paths, **options)

    return write


def stained(seed, share, channels=3):
    """Noise about zero, and a bright stain in this share of the cells."""
    rng = np.random.default_rng(seed)
    shape = (1000, channels)
    stain = rng.lognormal(8.5, 0.5, shape) * (rng.random(shape) < share)
    return (stain + rng.normal(0, 50, shape)).astype("<f4")


DAYS = stained(0, 0.1), stained(1, 0.6)


def rewritten(content, old, new):
    """The file with a part of its text replaced. The events stay where they are."""
    assert old in content[:2000]
    text = content[58:2000].rstrip().replace(old, new)
    return (content[:18] + b"%8d" % (57 + len(text)) + content[26:58] + text).ljust(2000) + content[
        2000:
    ]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"/$DATATYPE/F/", b"/     $DATATYPE /F  /"),
        (b"/$P1N/", b"/$P1F//$P1V//$P1N/"),
        (b"/$P2S/", b"/$P2F/525//50 BP/$P2S/"),
        (b"/$P2S/", b"/rate uL//min/5/$P2S/"),
        (b"/$P2S/", b"/$COM/\xaa/$P2S/"),
        (b"/$TOT/", b"/$NEXTDATA//$P1G/ /$P1E//$tot/"),
        (b"/$TOT/", b"/$SPILLOVER/2,FITC-A,PE-A/$TOT/"),
        (b"/", b"\x0c"),
    ],
)
def test_the_spelling_of_the_text_changes_nothing(course, old, new):
    data = course(rewritten(fcs(DAYS[0], PANEL), old, new), cofactor=0)
    assert data.features == ("CD4", "CD8", "CD25")
    assert_array_equal(data[0], DAYS[0])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("bits", "width"), [(10, 2), (12, 2), (24, 3), (40, 5)])
def test_whole_numbers_of_any_width(course, order, bits, width):
    eight = STEPS.astype(f"{order}u8", order="C").view("u1").reshape(-1, 2, 8)
    stored = (eight[..., :width] if order == "<" else eight[..., -width:]).reshape(len(STEPS), -1)
    keys = {"par": 2, "p1b": bits, "p2b": bits, "p1r": 1024, "p2r": 1024}
    content = fcs(stored, byteord="1,2" if order == "<" else "2,1", **keys)
    assert_array_equal(course(content, cofactor=0)[0], STEPS)


@pytest.mark.parametrize("stale", [100, 2046, 2400])
@pytest.mark.parametrize("wrong", ["header", "text"])
def test_of_two_places_that_fit_the_true_one_is_taken(course, stale, wrong):
    last = stale + DAYS[0].nbytes - 1
    if wrong == "header":
        content = fcs(DAYS[0], PANEL, header=(stale, last))
    else:
        true = (2000, 1999 + DAYS[0].nbytes)
        content = fcs(DAYS[0], PANEL, header=true, begindata=stale, enddata=last)
    assert_array_equal(course(content + bytes(500), cofactor=0)[0], DAYS[0])
    with pytest.raises(ValueError, match="cut short"):
        course(content[:-1])


def test_a_file_that_is_cut_anywhere_is_refused(course):
    content = fcs(DAYS[0], PANEL)
    for length in [*range(8, 400, 7), *range(1990, len(content), 997)]:
        with pytest.raises(ValueError, match="cut short"):
            course(content[:length])


def test_a_large_file_is_not_called_damaged(course):
    with pytest.raises(ValueError, match="too large") as caught:
        course(fcs(tot=20_000_000))
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("names", "markers"),
    [
        ("B1-HLin B1-HLog B1-W B2-ALin", ("B1-HLin", "B2-ALin")),
        ("FL1_Height FL1_Area FL1_Area_Comp FL2-TOF", ("FL1_Area_Comp",)),
        ("FL1-H FL2-H FL3-H:FL1-Area FL2-W:CD4", ("FL1-H", "FL2-H", "FL3-H")),
        ("FSC-H FL1-H:FSC-Height Volume Sort_Flag", ("FL1-H",)),
        ("CD8 CD8A FL1:CD3 FL1:CD4", ("CD8", "CD8A", "CD3", "CD4")),
    ],
)
def test_one_coordinate_for_each_detector(course, names, markers):
    days = (fcs(stained(day, 0.2 + day / 2, 4), names) for day in (0, 1))
    assert course(*days).features == markers


@pytest.mark.parametrize(
    ("names", "markers"),
    [("FSC-A SSC-A PE-A:PI", ("PI",)), ("FITC-A PE-A:CD8 APC-A", ("CD8",))],
)
def test_a_doubtful_choice_is_listed_once_with_its_remedy(course, names, markers):
    files = [fcs(day, names) for day in DAYS]
    with pytest.warns(UserWarning, match=f"coordinates are {markers[0]}.*features=") as caught:
        assert course(*files).features == markers
    assert len(caught) == 1
    assert course(*files, features=["PE-A"]).features == markers


def test_a_flag_of_an_unknown_name_is_an_annotation(course):
    files = [fcs(np.c_[day[:, :2], day[:, 2] > 0], "FL1 FL2 QC") for day in DAYS]
    data = course(*files)
    assert data.features == ("FL1", "FL2") and set(data.obs["QC"]) == {0, 1}
    assert course(*files, features=["QC"]).features == ("QC",)


def test_channels_that_are_asked_for_need_no_label_in_every_file(course):
    files = fcs(DAYS[0], PANEL), fcs(DAYS[1], "APC-A PE-A FITC-A")
    with pytest.raises(ValueError, match="features="):
        course(*files)
    data = course(*files, features=["FITC-A", "PE-A"], cofactor=0)
    assert data.features == ("CD4", "CD8")
    assert_array_equal(data[1], DAYS[1][:, [2, 1]])


@pytest.mark.parametrize("unit", [1e-4, 1 / 262, 16, 16_384])
@pytest.mark.parametrize("floor", [-np.inf, 0])
def test_the_unit_of_an_export_changes_nothing(course, unit, floor):
    days = [day.clip(floor) for day in DAYS]
    usual = course(*(fcs(day, PANEL) for day in days))
    scaled = course(*(fcs(day * np.float32(unit), PANEL) for day in days))
    assert_allclose(scaled.x, usual.x, atol=0.01)
    assert "background" in scaled.note and "cofactor=" in scaled.note


def test_dim_cells_in_a_large_unit_are_not_taken_for_logarithms(course):
    days = [stained(day, 0) / np.float32(262) + np.float32(day / 20) for day in (0, 1)]
    assert 0.3 < course(*(fcs(day, PANEL) for day in days)).reading["cofactor"] < 0.4


def test_neither_ranges_nor_a_stray_event_nor_negatives_set_a_channel_apart(course):
    days = [np.c_[day[:, :2], abs(day[:, 2])] for day in DAYS]
    cofactor = course(*(fcs(day, PANEL) for day in days)).reading["cofactor"]
    assert cofactor == pytest.approx(75, rel=0.1)
    days[1][days[1][:, 0].argmax(), 0] = 1e9
    files = (fcs(day, PANEL, p1r=244, p2r=1000, p3r=2**24) for day in days)
    assert course(*files).reading["cofactor"] == cofactor


def test_dim_ion_counts_get_5(course):
    rng = np.random.default_rng(0)
    days = [rng.poisson([level, level, 900, 30], (300, 4)).astype("f4") for level in (2, 4)]
    assert (
        course(*(fcs(day, "CD19 CD22 DNA1 Cell_length") for day in days)).reading["cofactor"] == 5
    )


def test_transformed_values_are_left_alone_whatever_their_matrix(course):
    days = [np.arcsinh(day / 150) for day in DAYS]
    days[0][0, 0] = 500
    data = course(*(fcs(day, PANEL, spill="2,FITC-A,PE-A,1,0.2,0,1") for day in days))
    assert_array_equal(data.x, np.concatenate(days))
    assert "transformed already" in data.note and "cofactor=" in data.note


def test_files_on_different_scales_do_not_pass_unseen(course):
    with pytest.warns(UserWarning, match="times as large in day0.fcs as in day1.fcs"):
        course(fcs(DAYS[0], PANEL), fcs(DAYS[1] / np.float32(262), PANEL))
    with pytest.raises(ValueError, match="CD4 is not amplified alike"):
        course(fcs(STEPS.astype("u2")), fcs(STEPS.astype("u2"), p1e="4,1"))
    ions = "Nd145Di Nd146Di Sm147Di"
    with pytest.warns(UserWarning, match="day1.fcs looks transformed"):
        course(fcs(DAYS[0], ions), fcs(np.arcsinh(DAYS[1] / 5), ions))


def released_course(folder):
    """The files that the fixtures model_fcs_*.mfm were fitted on, by those releases' defaults."""
    names = "FITC-A:CD4 PE-A:CD8 FL3-Height FL3-Log_Area:FL3-Log_Area_FL-Area FL4-A:FL5-A"
    paths = [folder / f"day{day}.fcs" for day in (0, 1)]
    for day, path in enumerate(paths):
        dyes = stained(day, 0.3 + day / 3, 5)[:30]
        dyes[:, 1] += dyes[:, 0] / 5
        path.write_bytes(fcs(dyes, names, p2r=1024, spill="2,FITC-A,PE-A,1,0.2,0,1"))
    return paths


@pytest.mark.parametrize("release", ["ecafe14", "2325097"])
def test_a_released_model_reads_its_files_as_it_was_fitted(tmp_path, release):
    fitted = mfm.load(FIXTURES / f"model_fcs_{release}.mfm").data
    paths = released_course(tmp_path)
    assert read(paths).features != fitted.features
    _, values = measured(fitted, paths).columns(fitted.features)
    assert_allclose(values, fitted.x, atol=1e-5)
    settings = {key: fitted.reading.get(key) for key in ("cofactor", "compensate")}
    assert_allclose(read(paths, features=fitted.features, **settings).x, fitted.x, atol=1e-5)


class TestRealFiles:
    """Instruments' own files. `mfm fetch` does not offer them, so they are tested where present."""

    folder = mfm.datasets.folder() / "instruments"
    __test__ = folder.is_dir()

    @pytest.mark.parametrize(
        ("name", "markers", "flowio_reads_it"),
        [
            ("accuri_c6.fcs", "FL1-A,FL2-A,FL3-A,FL4-A", True),
            ("cellquest.B08", "FL1-H,FL2-H,FL3-H,FL4-H", False),
            ("cyan.fcs", "FITC,PE,Violet 1,APC", True),
            ("cytek_xp5.fcs", "FL1,FL2,FL3,FL4 red,FL5 red", False),
            ("eclipse.lmd", "FL1,FL2,FL3,FL4,FL5", True),
            ("fc500.lmd", "CD3-FITC,CD4-PE", False),
            ("moflo_xdp.fcs", "FL1-Log_Area,FL2-Log_Area,FL6-Log_Area", True),
            ("partec_cyflow.fcs", "FL_Green", False),
            ("stratedigm.fcs", ",".join(f"FL{n} LogA" for n in range(1, 9)), True),
        ],
    )
    def test_markers_and_values(self, course, name, markers, flowio_reads_it):
        with warnings.catch_warnings(action="ignore"):  # of raw values, the same at both times
            data = course((self.folder / name).read_bytes(), cofactor=0)
        assert data.features == tuple(markers.split(","))
        if flowio_reads_it:
            with warnings.catch_warnings(action="ignore"):
                options = {"use_header_offsets": True, "ignore_offset_error": True}
                other = flowio.FlowData(self.folder / name, **options)
            columns = other.as_array().T
            for values in data[0].T:
                assert any(np.allclose(values, column) for column in columns)

    def test_ten_bits_agree_with_the_files_own_second_copy(self, course):
        path = self.folder / "fc500.lmd"
        data = course(path.read_bytes(), features="FS Lin", cofactor=0)
        second = flowio.FlowData(path, nextdata_offset=272906).as_array()
        assert_allclose(data[0][:, 0], second[:, 0] / 1024, atol=1)
