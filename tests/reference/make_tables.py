"""Save R's answers to the cases in `support/tables.py`. R needs survey too. From `tests`:

python -m reference.make_tables
"""

from reference.make_answers import ask_r, save

from support.tables import TABLE_ANSWERS, TABLE_CASES, table_rows

if __name__ == "__main__":
    save(TABLE_ANSWERS, ask_r("table_answers.R", {"rows": table_rows()}, cases=TABLE_CASES))
