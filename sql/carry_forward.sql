-- For each period that a subject enters with news of one covariate, the last measurement at or
-- before its start. The other periods keep the measurement of the period before.
--
-- subjects(subject, periods): from follow_up.sql.
-- measurements(measurement, subject, time): each subject's numbered in order of time. Blank cells
-- are left out, and every subject has an entry at time 0.
--
-- A cell is subject * $count + period.
WITH placed AS (
    -- A measurement is first known in the first period that starts at or after it: no look-ahead.
    SELECT measurement, subject, ceil(time / $step * (1 - $tolerance)) AS period
    FROM measurements
)
SELECT subject * $count + period::BIGINT AS cell, max(measurement) AS measurement
FROM placed
JOIN subjects USING (subject)
WHERE period < periods
GROUP BY cell
