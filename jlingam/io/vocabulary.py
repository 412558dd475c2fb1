"""The words by which people mark a row that is no observation: summaries' names, and units."""

import re

_SURE = (
    r"(sub ?)?totals?|totale?s|totale|totaal|sums?|summe|somme|suma|soma|gesamt|means?|averages?"
    r"|avg|mittelwert|moyenne|promedio|medians?|std? ?devs?( ?[ps])?|std|std? ?err(or)?|variance"
    r"|(standard|std) (deviation|error|dev)s?( of the mean)?|minimum|maximum|skewness|kurtosis"
    r"|(1st|3rd|first|third|lower|upper) qu(artile)?|合计|合計|平均|итого|среднее"
)
# These are also names, places and categories.
_POSSIBLE = (
    r"min|max|n|count|obs|observations|number|s ?d|s ?e ?m?|var|cv|iqr|q[13]|range|mode|all|overall"
    r"|media|(25|50|75) ?%"
)
_QUALIFIER = r"grand|overall|column|col|sample|group|arithmetic|valid|values?|of|all|rows|samples"
_SURE_WORDS = re.compile(rf"(({_QUALIFIER}) )*({_SURE})( ({_QUALIFIER}|{_SURE}|{_POSSIBLE}))*")
_POSSIBLE_WORDS = re.compile(
    rf"(({_QUALIFIER}) )*({_POSSIBLE})( ({_QUALIFIER}|{_POSSIBLE}))*|({_SURE}) .*|.* (sub ?)?total"
)

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%‰°µμΩ²³^·$€£¥].*|(in|per) \w+"
    r"|([pnumcdhkMG]?(m|g|s|l|L|mol|M|Pa|Hz|V|A|W|Wh|J|N|K|S|T|Gy|Sv|eV|Da|bar|cal|B|U)"
    r"(-?[123])? ?){1,3}"
    r"|(?i:(mm|cm|in)(hg|h2o)|deg(rees?)? ?[cf]?|celsius|kelvin|rad|pp[mbt]|psi|atm|torr"
    r"|[br]pm|iu|a\.?u\.?|ph|ha|t|lbs?|oz|ft|in|mi|mph|kph|lux|lx|ohms?|usd|eur|gbp|chf|jpy|pct"
    r"|(sec(ond)?|min(ute)?|h(ou)?r|day|week|wk|month|y(ea)?r|(kilo|milli|centi)?(gram|met(er|re)"
    r"|lit(er|re))|volt|watt|pound|dollar|euro|mile|ton(ne)?|beat|count|point|unit|percent)s?"
    r"|dba?|inch(es)?|feet|ratio|fraction|score|index|unitless|dimensionless)"
)


def is_surely_summary(cell: str) -> bool:
    """Tell whether a cell is a statistic's name, and unlikely to be anything else."""
    return bool(_SURE_WORDS.fullmatch(_normalize(cell)))


def may_be_summary(cell: str) -> bool:
    """Tell whether a cell could label a summary, as "Max" or "Site A total" could."""
    return len(cell) <= 40 and (
        is_surely_summary(cell) or bool(_POSSIBLE_WORDS.fullmatch(_normalize(cell)))
    )


def is_unit(cell: str) -> bool:
    """Tell whether a cell reads as a unit of measurement."""
    if len(cell) == 1 and cell.isalpha():  # most letters are more often names
        return cell in "ghlmsJKLNVW"
    return len(cell) <= 20 and bool(_UNIT.fullmatch(cell))


def _normalize(cell: str) -> str:
    """Return a cell's words in lower case, without punctuation or any remark in brackets."""
    return " ".join(re.findall(r"[^\W_]+%?", re.sub(r"(?<=.)\(.*\)", "", cell.lower())))
