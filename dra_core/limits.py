"""Bounds on what a request or a message may ask for, all well above real use."""

MAX_RUNS = 500
MAX_SITES = 1_000
MAX_TERMS = 2_500
MAX_LEVELS = 1_000
MAX_STATUS_CODES = 30
MAX_STRATA = 5_000_000
MAX_EVENT_TIMES = 5_000_000
MAX_MASKED_STEPS = 25_000  # of all the curves of a run, under secure sums
MAX_EVENTS = 10**10
MAX_ITERATIONS = 1_000
MAX_GROUPS = 1_000_000
MAX_NAME_LENGTH = 64
MAX_TEXT_LENGTH = 256
MAX_EXPRESSIONS = 200  # in a run's derive, and again in its where
MAX_EXPRESSION_LENGTH = 4_000
MAX_EXPRESSION_NESTING = 30
MAX_KNOTS = 20
MAX_RECORDS = 2_000_000_000
MAX_CODES = 1_000_000
MAX_PATTERNS = 10_000  # in one key
MAX_CONTROLS = 1_000
MAX_DAYS = 36_500  # of a washout, a gap, a window or a fill's supply
MAX_PEOPLE_IN_DATABASE = 10**9
MAX_RECORDS_IN_DATABASE = 10**11

MAX_CONFIG_BYTES = 2**20
MAX_YAML_DEPTH = 20
MAX_YAML_NODES = 500_000  # with every alias written out

MAX_LINE_BYTES = 2**24  # of a text file
MAX_CELL_BYTES = 2**20

MAX_TEXT_PER_FILE = 2**28  # in bytes, with every label written out
MAX_HEADER_BYTES = 2**24
MAX_FILE_BYTES = 2**31 - 1  # PopMedNet's own limit
MAX_MESSAGE_BYTES = 2**33
MAX_VALUES_PER_FILE = 2**28

# Squares and their sums must stay finite.
MAX_MAGNITUDE = 1e100
