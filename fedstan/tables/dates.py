"""How files mark dates and times. Each program counts them from its own day, in its own unit."""

import re

R_CLASSES = (
    "Date", "POSIXt", "difftime", "ITime", "yearmon", "yearqtr", "dates", "times", "Period", "Duration", "Interval",
)  # fmt: skip
# By program, under the name of the attribute in which R's haven keeps a column's format.
FORMATS = {
    "format.stata": re.compile(r"%-?(t[cCdwmqhb]|d).*"),
    "format.spss": re.compile(r"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS|[DM]?TIME)[0-9.]*", re.IGNORECASE),
    "format.sas": re.compile(
        r"(DATE(TIME|AMPM)?|DAY|DOWNAME|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?"
        r"|MONYY|YYMON|MONTH|MONNAME|QTRR?|YEAR|WEEK(DAY|DATE|DATX|[UVW])|WORDDAT[EX]|JUL(IAN|DAY)|MDYAMPM"
        r"|([BE]|IS)8601[A-Z]{2}|(NLDAT|NLTIM|EURDF)[A-Z]+|TIME(AMPM)?|TOD|HHMM|HOUR|MMSS)[0-9.]*",
        re.IGNORECASE,
    ),
}
TEXT = re.compile(
    r"[0-9]{1,4}([-/.])\w{1,3}\1[0-9]{2,4}([ T].*)?|"
    r"[0-9]{2}(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[0-9]{4}([ :].*)?"
)
