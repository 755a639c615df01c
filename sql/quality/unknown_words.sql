-- The day's words for a tap's type or outcome that have no known meaning, commonest first.
SELECT unknown_word AS word, count(*) AS taps FROM staged WHERE unknown_word IS NOT NULL GROUP BY ALL ORDER BY taps DESC, word
