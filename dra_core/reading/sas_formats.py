"""The formats by which SAS 9.4 marks a number as a date or a datetime.

Only a whole name counts, since a user's own format may begin like one of them. Formats for a time
of day or a duration, such as TIME and HHMM, mark plain seconds.
"""

import re

_LANGUAGE = (
    "(AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|EUR|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
)
_DATES = (
    "DATE|DAY|DOWNAME|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|YYQZ",
    "(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(MMYY|YYMM|YYQR?)[CDNPS]?|XYYMMDD",
    "(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]",
    "JULDATE|JULDAY|JULIAN|PDJUL[GI]",
    "(B|E|IS|ND)8601DA",
    "NLDATE((MD|YM|YQ)?[LMS]?|MN|WN?|YR|YW)",
    f"{_LANGUAGE}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
    "HDATE|HEBDATE|MINGUO|NENGO|JNENGOW?|RSTDO(DB|DS|MN|MY)",
    "JDATE(MDW?|MNW|MON|QRW|QTR|SEM|SMW|WK|YDW|YM[DW]?)",
)
_DATETIMES = (
    "DATETIME|DATEAMPM|MDYAMPM|TWMDY|UNXEPOCH|DT(DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)",
    "(B|E|IS|ND)8601(DN|DT|DX|DZ|LX)",
    "NLDATM((MD|YM|YQ)?[LMS]?|AP|DT|MN|TM|TZ|W[NZ]?|YR|YW|Z)",
    f"{_LANGUAGE}DFDT",
    "(JDATEY|JNENGO)TW?",
)


def _with_any_width(names: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile(rf"({'|'.join(names)})[\d.]*", re.IGNORECASE)


DATE_FORMAT = _with_any_width(_DATES)
DATETIME_FORMAT = _with_any_width(_DATETIMES)
