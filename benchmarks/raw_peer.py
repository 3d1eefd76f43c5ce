"""raw_peer.py TABLES OUT: DuckDB makes the same new users and their records, as two files."""

import sys
from pathlib import Path

import duckdb

tables, out = map(Path, sys.argv[1:])
out.mkdir(parents=True, exist_ok=True)
connection = duckdb.connect(config={"memory_limit": "2GB"})
for path in tables.glob("*.parquet"):
    connection.read_parquet(str(path)).create_view(path.stem)
connection.execute("""
CREATE TABLE fills AS
SELECT person_id AS id, drug_exposure_start_date AS day, (ancestor_concept_id = 1100)::INT AS treated,
       greatest(max(coalesce(nullif(days_supply, 0),
                             drug_exposure_end_date - drug_exposure_start_date + 1)), 1)::INT AS supply
FROM drug_exposure JOIN concept_ancestor ON descendant_concept_id = drug_concept_id
WHERE ancestor_concept_id IN (1100, 1200) AND coalesce(days_supply, 0) >= 0 GROUP BY ALL;

CREATE TABLE observed AS
WITH spans AS (
  SELECT person_id AS id, observation_period_start_date AS s, observation_period_end_date AS e,
         coalesce(s > 46 + max(e) OVER (PARTITION BY id ORDER BY s
                                        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING), true) AS begins
  FROM observation_period WHERE person_id IN (SELECT id FROM fills)
), numbered AS (SELECT *, sum(begins::INT) OVER (PARTITION BY id ORDER BY s) AS n FROM spans)
SELECT id, min(s) AS s, least(max(e), min(death_date)) AS e
FROM numbered LEFT JOIN death ON person_id = id GROUP BY id, n;

CREATE TABLE users AS
WITH days AS (SELECT id, day, max(treated) AS treated, count(*) AS drugs, max(supply) AS supply
              FROM fills GROUP BY ALL
), covered AS (
  SELECT *, max(day + supply - 1) OVER (PARTITION BY id ORDER BY day
                                        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS until
  FROM days)
SELECT id, min(day) AS index_dt, arg_min(treated, day) AS treated, arg_min(e, day) AS e
FROM covered JOIN observed USING (id)
WHERE s <= day - 365 AND day < e AND drugs = 1 AND coalesce(until < day - 365, true) GROUP BY id;

CREATE TABLE cohort AS
WITH own AS (
  SELECT id, day, supply, (sum(supply) OVER (PARTITION BY id ORDER BY day))::INT AS so_far
  FROM fills JOIN users USING (id, treated) WHERE day >= index_dt
), stock AS (
  SELECT id, so_far + max(day - 1 - so_far + supply) OVER w AS until, lead(day) OVER w AS refill
  FROM own WINDOW w AS (PARTITION BY id ORDER BY day)
), stops AS (SELECT id, min(until) + 30 AS stop FROM stock
             WHERE coalesce(refill > until + 30, true) GROUP BY id
), switches AS (SELECT id, min(day) AS switch FROM fills JOIN users USING (id)
                WHERE fills.treated <> users.treated AND day > index_dt GROUP BY id)
SELECT id, treated, index_dt, year(index_dt) - year_of_birth AS age,
       least(e, stop, switch) - index_dt AS days_treated
FROM users JOIN person ON person_id = id JOIN stops USING (id) LEFT JOIN switches USING (id);
""")
connection.table("cohort").write_parquet(str(out / "cohort.parquet"))
connection.sql("""
SELECT id, kind || concept AS code, day FROM (
  SELECT person_id AS id, 'DX:' AS kind, condition_concept_id AS concept, condition_start_date AS day
  FROM condition_occurrence
  UNION ALL SELECT person_id, 'RX:', drug_concept_id, drug_exposure_start_date FROM drug_exposure
) WHERE id IN (SELECT id FROM cohort)
""").write_parquet(str(out / "claims.parquet"))
