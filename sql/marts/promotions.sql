-- The log of each decision about a version, with one row for each date that it covers.
CREATE TABLE promotions (
    decided_at TIMESTAMP, -- When, in UTC.
    plan VARCHAR, -- The plan's name in taptable.toml.
    service_date DATE, -- The date that was decided.
    action VARCHAR, -- promote, withhold, withdraw or lift.
    version VARCHAR, -- The version's name: its service date, and a hash of its content.
    decided_by VARCHAR, -- The gate, or a person's login.
    reason VARCHAR -- Why.
)
