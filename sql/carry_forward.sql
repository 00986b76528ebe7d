-- For each period that a subject enters, the last measurement of one covariate at or before its start.
--
-- subjects(subject, periods): from follow_up.sql.
-- measurements(measurement, subject, time): numbered in order of subject and time. Blank cells are
-- left out, and every subject has an entry at time 0.
--
-- A cell is subject * $count + period. Laying subjects end to end lets the as-of join sort on one
-- key, and the entry at time 0 keeps one subject's values from reaching the next.
WITH person_periods AS (
    SELECT unnest(range(subject * $count, subject * $count + periods)) AS cell
    FROM subjects
),
-- A measurement is first known in the first period that starts at or after it: no look-ahead.
placed AS (
    SELECT measurement, subject, ceil(time / $step * (1 - $tolerance)) AS period
    FROM measurements
),
known AS (
    SELECT subject * $count + period::BIGINT AS cell, max(measurement) AS measurement
    FROM placed
    WHERE period < $count
    GROUP BY cell
)
SELECT person_periods.cell, known.measurement
FROM person_periods
ASOF JOIN known ON person_periods.cell >= known.cell
