-- A row for several riders gives a ride for each. The card is that of the first alone.
INSERT INTO named BY NAME
SELECT * EXCLUDE (card_key) REPLACE (unnest(range(2, num_riders + 1)) AS rider_number)
FROM named WHERE num_riders > 1 AND reason IS NULL
