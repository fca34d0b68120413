"""What the words of a header or a label say, in the languages that agencies publish in."""

import re
from functools import lru_cache

from .cells import words_of
from .dates import WEEK_WORD, month_named


def _either(pattern: str, words: str) -> re.Pattern[str]:
    """`pattern`, or any of `words` as `words_of` spells them."""
    return re.compile("|".join([pattern, *words_of(words)]))


_ROLES = {
    "week": _either(
        r"(\w*(week|woche)|wk|kw|ew|semaine|semana|settimana|vecka|uge|uke)(s|no|nr|num\w*)?",
        "yyyyww viikko týden tydzień hafta неделя тиждень εβδομάδα 週 周 週次 周次 年週 주 주차",
    ),
    "date": _either(
        r"\w*datum|date\w*|(report|onset|start|end)date|fecha|dato|timestamp",
        "päivämäärä tarih дата ημερομηνία 日付 日期 年月日 날짜 일자",
    ),
    "year": _either(
        r"(iso|epi|mmwr)?years?|yr|\w*jahr|annee|an|ano|anno|jaar|ar",
        "vuosi rok yıl год рік έτος 年 年份 년 연도 년도",
    ),
    "month": _either(
        r"(year)?months?|(melde|berichts|kalender)?monat|mois|mes|mese|maand|manad",
        "yyyymm måned kuukausi měsíc miesiąc ay месяц місяць μήνας 月 月份 年月 월 연월 년월",
    ),
    "day": _either(r"days?|tag|jour|dia|giorno|dag", "päivä dzień день ημέρα 日 일"),
    "time": _either(r"times?|t|temps|zeit|tiempo|period", "aika"),
}
_COUNTS = _either(
    r"cases?|counts?|deaths?|positiv\w*|infect\w*|confirm\w*|reports|incidence|admissions|n",
    "sick ill dead cas casos casi décès óbitos fälle anzahl fall antal aantal gevallen počet "
    "případů případy liczba przypadków zachorowań tapaukset vaka sayısı esetszám случаи случаев "
    "число випадки κρούσματα 報告数 感染者数 患者数 病例数 病例數 发病数 확진자 환자수",
)
_TOTAL = _either(
    r"(sub)?total\w*|sum|summe|summa|(ins)?gesamt|average|mean",
    "totaal celkem razem ogółem yhteensä toplam összesen всего итого σύνολο "
    "合計 総数 計 合计 总计 總計 합계 계",
)
_ADJECTIVES = {
    "day": _either("daily", "täglich quotidien diario"),
    "week": _either("weekly|semanal(es)?|semanais", "wöchentlich hebdomadaire settimanale"),
    "month": _either("monthly|mensuel(le)?s?|mensual(es)?", "monatlich mensal mensile"),
    "quarter": _either("quarter(ly)?", "quartal trimestre"),
    "year": _either("yearly|annual|annuel(le)?", "jährlich anual annuale"),
}
_EDGES = {
    "start": r"start|begin|commenc|debut|inici|inizi|anfang|\bini(se)?\b|\bw c\b|\bweek of$"
    r"|\bfirst day|\bfrom\b|semaine du|zacatek|poczatek|начал|開始|开始",
    "end": r"\b(week)?end(ing|ed|e|date|ingdate)?\b|wochenende|\bfi[nm](al|e|se)?\b|\blast day",
}


@lru_cache(maxsize=2**12)
def role_of(name: str) -> str | None:
    """The unit or kind of time that a column's name speaks of, if any."""
    words = words_of(name)
    if {"per", "par", "pro", "por", "cases", "count", "deaths", "rate"}.intersection(words):
        return None
    for role, pattern in _ROLES.items():
        if any(map(pattern.fullmatch, words)):
            # "7-day average" is not a time.
            return None if role != "date" and any(map(str.isdecimal, words)) else role
    return None


def names_only_a_time(name: str) -> bool:
    """True of "week" and "ISO year"; false of "week total", which may be a count."""
    qualifiers = ("iso", "epi", "mmwr", "cdc", "calendar", "of", "no", "nr", "number", "report")
    words = [word for word in words_of(name) if word not in qualifiers]
    return bool(words) and all(map(role_of, words))


def names_counts(name: str) -> bool:
    """Whether a column's name speaks of cases, deaths or their like."""
    return any(map(_COUNTS.fullmatch, words_of(name)))


def names_a_total(label: str) -> bool:
    """Whether a label speaks of a total or a mean, as "Grand total" and "2020 total" do."""
    return any(map(_TOTAL.fullmatch, words_of(label)))


def begins_as_a_total(label: str) -> bool:
    """Whether a label is such as "Total 2020" or "Grand total"."""
    words = [word for word in words_of(label) if word not in ("grand", "sub")]
    return bool(words) and names_a_total(words[0])


def units_in(text: str) -> set[str]:
    """The lengths of time that a text speaks of, with words such as "week" and "annual"."""
    return {
        unit
        for word in words_of(text)
        for unit, adjective in _ADJECTIVES.items()
        if adjective.fullmatch(word) or role_of(word) == unit
    }


def unit_of(name: str) -> str | None:
    """The unit of a column that is known to hold times, where "SE" is not a standard error."""
    abbreviated = any(len(word) > 1 and re.fullmatch(WEEK_WORD, word) for word in words_of(name))
    role = role_of(name)
    return "week" if abbreviated and role != "month" else role


def edge_of(name: str) -> str | None:
    """Whether a column's name says that its dates are at the "start" or the "end" of a period."""
    text = " ".join(words_of(name))
    return next((edge for edge, pattern in _EDGES.items() if re.search(pattern, text)), None)


def is_known(word: str) -> bool:
    """Whether a word is one of those above, or a month."""
    month = month_named(word)
    return bool(role_of(word) or names_counts(word) or names_a_total(word) or month)
