"""A series in any calendar, layout and encoding reads back the same or is refused."""

import calendar
import random
import warnings
from datetime import date, timedelta

import pytest

import seasonal_jax as sj

# Names for a year, a month, a week, a date and the counts, and the encodings that hold them.
LANGUAGES = [
    (("year", "month", "week", "date", "cases"), ("utf-8", "utf-8-sig", "utf-16")),
    (("Année", "Mois", "Sem.", "Date", "Décès"), ("cp1252", "mac_roman", "utf-16-be")),
    (("rok", "měsíc", "týden", "datum", "počet případů"), ("cp1250", "iso8859_2", "utf-8")),
    (("год", "месяц", "неделя", "дата", "случаи"), ("cp1251", "koi8_r")),
    (("年", "月", "週", "日付", "報告数"), ("cp932", "euc_jp", "utf-8")),
]
FORMS = {
    "day": ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y%m%d", "%d %b %Y"],
    "month": ["{y}-{n:02}", "{y}{n:02}", "{y}.{n:02}", "{y}.{n}", "{n}/{y}", "{name} {y}"],
    "week": ["{y}-{n:02}", "{y}{n:02}", "{y}.{n:02}", "{y} week {n}", "Year {y} Week {n:02}"],
}


def periods(rng, kind):
    """Successive (year, number, last day), from the calendars' definitions."""
    day, found = date(rng.randint(1985, 2022), 1, 1) + timedelta(rng.randrange(365)), []
    for _ in range(rng.choice([3, 5, 9, 14, 30, 60 if kind != "month" else 26])):
        if kind == "month":
            day = day.replace(day=calendar.monthrange(day.year, day.month)[1])
            found.append((day.year, day.month, day))
        elif kind == "day":
            found.append((day.year, 0, day))
        else:
            day += timedelta(((6 if kind == "iso" else 5) - day.weekday()) % 7)
            middle = day - timedelta(3)
            found.append((middle.year, (middle.timetuple().tm_yday + 6) // 7, day))
        day += timedelta(1)
    return found


def written(rng):
    """The bytes of a file, options that are true of it, and the series that it holds."""
    kind = rng.choice(["day", "month", "iso", "cdc"])
    unit = kind if kind in FORMS else "week"
    (year, month, week, dated, counts), encodings = rng.choice(LANGUAGES)
    name = {"day": dated, "month": month, "week": week}[unit]
    series = {period: rng.randrange(900) for period in periods(rng, kind)}
    form = rng.choice(FORMS[unit])
    options = {"weeks": kind} if unit == "week" and rng.random() < 0.7 else {}

    def spell(y, n, day):
        if unit == "day":
            return day.strftime(form)
        return form.format(y=y, n=n, name=calendar.month_abbr[min(n, 12)])

    layouts = ["list", "across"] + ["parts", "subtotals", "two axes", "beside"] * (unit != "day")
    layout = rng.choice(layouts)
    if layout in ("list", "subtotals"):
        # Under no telling name, 2021-03 is a month and 2021.3 a decimal year.
        plain = unit != "day" and form in ("{y}-{n:02}", "{y}.{n}")
        rows = [[name if plain else rng.choice([name, "time"]), counts]]
        rows += [[spell(*period), n] for period, n in series.items()][:: rng.choice([1, -1])]
        for y in sorted({y for y, _, _ in series}) if layout == "subtotals" else ():
            total = sum(n for period, n in series.items() if period[0] == y)
            rows.insert(rng.randint(1, len(rows)), [f"Year {y}", total])
    elif layout == "across":
        rows = [[name, *(spell(*period) for period in series)], ["North", *series.values()]]
    elif layout == "parts":
        short = rng.random() < 0.5
        rows = [[year, name, counts]]
        rows += [[f"{y % 100:02}" if short else y, n, c] for (y, n, _), c in series.items()]
    elif layout == "beside":
        rows = [[year, name, dated, counts], *([*period, c] for period, c in series.items())]
        options = {"time": f"{year},{name}"}
    else:
        cells = {(y, n): count for (y, n, _), count in series.items()}
        years, numbers = (sorted(set(axis)) for axis in zip(*cells, strict=True))
        label = calendar.month_abbr.__getitem__ if unit == "month" else "Week {}".format
        rows = [[year, *map(label, numbers)]]
        rows += [[y, *(cells.get((y, n), "") for n in numbers)] for y in years]
        if rng.random() < 0.5:
            rows = [[name, *years], *list(zip(*rows, strict=True))[1:]]
    separator, end = rng.choice(",;\t"), rng.choice(["\n", "\r\n"])
    text = "".join(separator.join(map(str, row)) + end for row in rows)
    expected = {day.isoformat(): count for (_, _, day), count in series.items()}
    return text.encode(rng.choice(encodings)), options, expected


@pytest.mark.parametrize("seed", range(4))
def test_the_same_or_refused(tmp_path, seed):
    rng, path, read = random.Random(seed), tmp_path / "cases.csv", 0
    for _ in range(120):
        data, options, expected = written(rng)
        path.write_bytes(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sj.SeasonalWarning)
            try:
                found = sj.read_cases(path, **options).to_dict()
            except sj.InputError:
                continue
        pairs = zip(found["times"], found["values"], strict=True)
        assert {time: n for time, n in pairs if n is not None} == expected, (data, options)
        assert [note for note in found["notes"] if "running totals" not in note] == [], data
        read += 1
    assert read > 85
