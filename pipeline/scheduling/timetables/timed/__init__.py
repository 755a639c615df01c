"""The search for service where riders go by the timetable.

A `draft` is a timetable as a scheduler holds it: whole minutes at `timepoints`, in a few `periods` a day. `forecast`
says how its buses will really run, and `flows` what that costs the riders. `moves` is a local search on that cost,
and `local_search` runs it within the budget. `frequencies` moves service between routes and hours, and `rounds` takes
these in turn with new blocks. Their constants are in `tuning`.
"""
