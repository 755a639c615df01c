-- The scores of every feeder and school version, one a row.
CREATE TABLE shuttle_scores (
    plan VARCHAR, -- The plan's name in taptable.toml.
    version VARCHAR, -- The version's name: its service date, and a hash of its content.
    service_date DATE, -- The date that the version was planned for.
    service VARCHAR, -- planned, or the baseline that it is set beside.
    score VARCHAR, -- The score's name, as in the manifest.
    value DOUBLE -- Its value.
)
