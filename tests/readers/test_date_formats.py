"""The families of display formats that make a number a date or a time in Stata, SPSS and SAS."""

import datetime

import pandas as pd
import pyreadstat
import pytest

DAY = datetime.date(2001, 2, 3)
MOMENT = datetime.datetime(2001, 2, 3, 4, 5, 6)
CLOCK = MOMENT.time()
CLOCK_SECONDS = 4 * 3600 + 5 * 60 + 6
SAS_DAYS = (DAY - datetime.date(1960, 1, 1)).days
SAS_SECONDS = SAS_DAYS * 86_400 + CLOCK_SECONDS
SPSS_MIDNIGHT = (DAY - datetime.date(1582, 10, 14)).days * 86_400


@pytest.fixture
def written(tmp_path):
    """A function that writes the same values under each format, in the columns v0, v1, ..."""

    def written(suffix, formats, values):
        by_column = {f"v{position}": name for position, name in enumerate(formats.split())}
        frame = pd.DataFrame(dict.fromkeys(by_column, values), dtype=float)
        write = getattr(pyreadstat, "write_xport" if suffix == "xpt" else f"write_{suffix}")
        write(frame, str(tmp_path / f"a.{suffix}"), variable_format=by_column)
        return tmp_path / f"a.{suffix}"

    return written


@pytest.mark.parametrize(
    ("suffix", "formats", "stored", "expected"),
    [
        ("dta", "%d %dD_m_Y %-dCY-N-D %td %-td %tdnn/dd/CCYY %tdMon_YY", SAS_DAYS, DAY),
        ("dta", "%tc %-tC %tcDDmonCCYY_HH:MM:SS %tcHH:MM", 1000 * SAS_SECONDS, MOMENT),
        ("dta", "%tcHH:MM %tchh:MM_am %tcHH:MM:SS.sss", 1000 * CLOCK_SECONDS, CLOCK),
        ("dta", "%ty %tg %9.0g %-12.2fc", 2001, 2001),
        ("sav", "DATE11 ADATE10 JDATE7 QYR8 MOYR8 WKYR10", SPSS_MIDNIGHT, DAY),
        ("sav", "DATETIME23.2 YMDHMS19", SPSS_MIDNIGHT + CLOCK_SECONDS, MOMENT),
        ("sav", "TIME8 DTIME12 MTIME8", CLOCK_SECONDS, CLOCK),
        ("sav", "TIME8 DTIME12", 129_600, 129_600),
        ("sav", "WKDAY3 MONTH3 F8.2", 3, 3),
        ("xpt", "MONYY7. YYQC6. WORDDATE18. JULIAN7. YEAR4. YYMMN6. date9.", SAS_DAYS, DAY),
        ("xpt", "NLDATE20. EURDFDE9. DEUDFWKX. WEEKV11. MINGUO10. E8601DA10.", SAS_DAYS, DAY),
        ("xpt", "DTMONYY7. NLDATM30. EURDFDT20. E8601DZ25. TOD8.", SAS_SECONDS, MOMENT),
        ("xpt", "HOUR5. MMSS8. NLTIME10. E8601TZ14. TOD8.", CLOCK_SECONDS, CLOCK),
        ("xpt", "YEARF. MONTHS. DAYFMT. BEST12. DOLLAR8.2", 7, 7),
    ],
)
def test_a_family_of_formats(written, load, suffix, formats, stored, expected):
    columns = load(written(suffix, formats, [stored, None])).columns
    found = dict(zip(formats.split(), columns.values(), strict=True))
    assert found == {name: [expected, None] for name in formats.split()}


def test_periods_stay_counts_and_a_note_says_of_what(written, load):
    counts = [-53, -1, 0, 123, None]
    data = load(written("dta", "%tw %tm %tq %th", counts))
    assert list(data.columns.values()) == [counts] * 4
    assert "'v1' is Stata's count of months since the start of 1960." in data.notes
