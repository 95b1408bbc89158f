"""`read_schedule`, on tables as other tools and people save them."""

import pandas as pd
import pytest
from helpers import built_once, machine, one_bus, rules

import pypsa_rocof as pr

MW = [70.0, 100.0, 0.0, 60.5]


@built_once
def network(start="2030-07-05 22:00"):
    n = one_bus(0.0, 4)
    n.set_snapshots(pd.date_range(start, periods=4, freq="h"))
    n.loads_t.p_set["load"] = MW
    return machine(n, "Süd 1")


def written(folder, times, head="time", name="Süd 1", values=MW, encoding="utf-8"):
    delimiter = ";" if ";" in head else ","
    lines = [f"{head}{delimiter}{name}", *(f"{time}{delimiter}{mw}" for time, mw in zip(times, values, strict=True))]
    (folder / "mw.csv").write_text("\n".join(lines), encoding=encoding)
    return folder / "mw.csv"


def spelt(pattern, start="2030-07-05 22:00"):
    return pd.date_range(start, periods=4, freq="h").strftime(pattern)


@pytest.mark.parametrize(
    ("head", "times"),
    [
        ("time", spelt("%Y-%m-%d %H:%M:%S")),
        ("", spelt("%Y-%m-%dT%H:%M:%SZ")),
        ("Datetime", spelt("%m/%d/%Y %I:%M:%S %p")),
        ("Datetime", spelt("%d/%m/%Y %H:%M")),
        ("Zeit", spelt("%d.%m.%y %H:%M")),
        ("time", spelt("%d-%b-%Y %H:%M")),
        ("time", spelt("%Y-%m-%d %H:%M+02:00", "2030-07-06 00:00")),
        ("time", spelt("%Y-%m-%d %H:%M CEST", "2030-07-06 00:00")),
        ("time", spelt("%Y-%m-%dT%H:%M-0700")),
        ("time", [47669.916666667, 47669.958333333, 47670, 47670.041666667]),
        ("hour ending", ["2030-07-05 23:00", "2030-07-05 24:00", "2030-07-06 01:00", "2030-07-06 02:00"]),
        ("Date,Time", spelt("%Y-%m-%d,%H:%M")),
        ("Date,Hour", spelt("%d/%m/%Y,%H")),
        ("Year,Month,Day,Period", ["2030,7,5,23", "2030,7,5,24", "2030,7,6,1", "2030,7,6,2"]),
    ],
)
def test_times_are_found_however_they_are_spelt(head, times, tmp_path):
    n = network()
    pr.read_schedule(n, written(tmp_path, list(times)[::-1], head, values=MW[::-1]))
    assert n.generators_t.p["Süd 1"].tolist() == MW and n.generators_t.status["Süd 1"].tolist() == [1, 1, 0, 1]


@pytest.mark.parametrize(
    ("start", "local", "offsets"),
    [
        ("2030-03-30 23:00", ["31 00", "31 01", "31 03", "31 04"], [1, 1, 2, 2]),
        ("2030-10-26 23:00", ["27 01", "27 02", "27 02", "27 03"], [2, 2, 1, 1]),
    ],
)
def test_the_clock_change_needs_a_zone_or_offsets(start, local, offsets, tmp_path):
    times = [f"{start[:8]}{own}:00" for own in local]
    with pytest.raises(pr.InputError, match="name its zone with timezone="):
        pr.read_schedule(network(start), written(tmp_path, times))
    zoned = [f"{time}+0{hours}:00" for time, hours in zip(times, offsets, strict=True)]
    standard = str(pd.Timestamp(start) + pd.Timedelta(hours=1))
    for first in (start, standard):
        for texts, options in ((times, {"timezone": "Europe/Berlin"}), (zoned, {})):
            pr.read_schedule(n := network(first), written(tmp_path, texts), **options)
            assert n.generators_t.p["Süd 1"].tolist() == MW


def test_the_time_may_stand_in_any_column_but_only_once_and_remarks_are_not_read(tmp_path, caplog):
    table = pd.DataFrame({"Süd 1": MW, "Remarks": ["checked", "", "off line", ""], "Time (UTC)": spelt("%F %H:%M")})
    table.to_csv(tmp_path / "mw.csv", index=False)
    pr.read_schedule(n := network(), tmp_path / "mw.csv")
    assert n.generators_t.p["Süd 1"].tolist() == MW and "'Remarks'" in caplog.text
    table.assign(**{"Time (CEST)": spelt("%F %H:%M", "2030-07-06")}).to_csv(tmp_path / "mw.csv", index=False)
    with pytest.raises(pr.InputError, match=r"'Time \(UTC\)' and 'Time \(CEST\)' both give the time"):
        pr.read_schedule(n, tmp_path / "mw.csv")


def test_a_spreadsheets_file_a_workbook_and_a_frame_give_the_same(tmp_path):
    frame = pd.DataFrame({"süd 1 (MW)": MW, "Total": MW}, network().snapshots)
    frame.to_excel(tmp_path / "mw.xlsx", startrow=2)
    text = frame.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", lineterminator="\r\n")
    (tmp_path / "mw.csv").write_bytes(f"Generation\r\n\r\n{text}Total;230,5;230,5\r\n".encode("cp1252"))
    for source in (
        tmp_path / "mw.xlsx",
        tmp_path / "mw.csv",
        frame,
        frame.tz_localize("UTC").tz_convert("Asia/Kolkata"),
    ):
        pr.read_schedule(n := network(), source)
        assert n.generators_t.p["Süd 1"].tolist() == MW


def test_units_that_either_side_lacks_are_named_and_an_earlier_solve_is_gone(caplog):
    n = network()
    n.add("StorageUnit", ["battery", "pumped"], bus="a", p_nom=10)
    n.add("Bus", "b")
    n.add("Link", "cable", bus0="a", bus1="b", p_nom=10, efficiency=0.5)
    n.buses_t["inertia"] = n.buses_t.marginal_price = pd.DataFrame({"a": 1.0}, n.snapshots)
    n.generators_t["reserve"] = pd.DataFrame({"Süd 1": 50.0}, n.snapshots)
    mw = pd.DataFrame({"Süd 1": MW, "condenser": 0.0, "pumped": 2.0, "cable": 2.0}, n.snapshots)
    pr.read_schedule(n, mw, pd.DataFrame({"Süd 1": ["on", "on", "on", "on"], "condenser": 1}, n.snapshots))
    assert n.generators_t.status["Süd 1"].tolist() == [1] * 4 and n.links_t.p1["cable"].tolist() == [-1] * 4
    assert "reserve" not in n.generators_t and n.buses_t.marginal_price.empty
    assert n.storage_units["redispatchable"].to_dict() == {"battery": False, "pumped": True}
    for words in ("no unit 'condenser'", "no column for Generator 'backup'", "storage 'battery'", "earlier solve"):
        assert words in caplog.text
    assert pr.assess(n, rules()).by_snapshot["secure"].tolist() == [True, False, True, True]


@pytest.mark.parametrize(
    ("mw", "on", "message"),
    [
        ({"Süd 1": MW, "Sued 1": 40.0}, None, "output for 'Sued 1', up to 40.0 MW.*Did you mean 'Süd 1'"),
        ({"Süd 1": [1, None, 1, 1]}, None, "line 2: the cell of 'Süd 1' is empty"),
        ({"Süd 1": [1, "=A1", 1, 1]}, None, "line 2: the value of 'Süd 1' is '=A1'"),
        ({"Süd 1": MW, "SÜD 1": MW}, None, "are of the same unit"),
        ({"north": MW}, None, "no header that names any unit"),
        ({"Süd 1": MW}, {"Süd 1": [1, 0, 0, 1]}, "the status 0.*has output then, as at 2030-07-05 23:00"),
        ({"Süd 1": MW}, {"Süd 1": 2}, "the status 2.*p_nom_mod"),
        ({"Süd 1": MW}, {"flywheel 0": 0}, "'flywheel 0'.*inertia would count all the same"),
    ],
)
def test_a_bad_table_is_refused_and_changes_nothing(mw, on, message):
    n = network()
    with pytest.raises(pr.InputError, match=message):
        pr.read_schedule(n, pd.DataFrame(mw, n.snapshots), None if on is None else pd.DataFrame(on, n.snapshots))
    assert n.generators_t.p.empty


def test_times_that_do_not_cover_the_snapshots_are_refused(tmp_path):
    with pytest.raises(pr.InputError, match="no row for the snapshots '2030-07-05 22:00:00'.*runs from '2030-07-05 23"):
        pr.read_schedule(network(), written(tmp_path, spelt("%Y-%m-%d %H:%M", "2030-07-05 23:00")))
    with pytest.raises(pr.InputError, match="timezone is 'Mars'"):
        pr.read_schedule(network(), written(tmp_path, spelt("%Y-%m-%d %H:%M")), timezone="Mars")


def test_plexos_fortnight_has_54_insecure_hours(gmlc_folder, reference):
    files = [reference(f"rts-gmlc-plexos/allTX_{name}.csv") for name in ("generation", "commitment")]
    pr.read_schedule(n := pr.read_network(gmlc_folder, start="2020-07-05", hours=336), *files)
    check = pr.assess(n, rules("machine", frequency=60, rocof_limit=0.85, window=0.5))
    assert (~check.by_snapshot["secure"]).sum() == 54 and "balance" not in {*check.audit["check"]}
