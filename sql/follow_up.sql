-- How many periods each subject enters, and how the last of them ends.
--
-- subjects(subject, time, event, reason): `event` and `reason` count from 1, and 0 means none.
-- Period k covers (k * $step, (k + 1) * $step], and period 0 includes time 0. A time within the
-- relative $tolerance of a boundary is on it.
SELECT
    subject,
    CASE
        WHEN time = 0 THEN (event > 0)::BIGINT
        ELSE least(ceil(time / $step * (1 - $tolerance)), $count)::BIGINT
    END AS periods,
    CASE WHEN time / $step * (1 - $tolerance) <= $count THEN event ELSE 0 END AS event,
    -- Someone followed to the horizon has completed. Someone censored at time 0 has no last row.
    CASE WHEN time > 0 AND time / $step * (1 + $tolerance) < $count THEN reason ELSE 0 END AS reason
FROM subjects
