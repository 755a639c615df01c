"""The search for service where riders go by the timetable.

A `draft` is a timetable as a scheduler holds it: whole minutes at `timepoints`, in a few running-time `periods` a day.
`inputs` turns schedules into drafts, and `publishing` turns them back. `forecast` says how a draft's buses will really
run, and `flow_costs` what that costs the `flows` of riders. `state` and `recount` keep those costs for one draft, and
`moves` tries the changes of its `neighbourhood` on them. `local_search` runs that within the budget, at the
prices of being early and late that `timekeeping` sets. `frequencies`
proposes new headways, `rounds` takes those that pay along with new blocks, `pruning` undoes the changes that gain
little, and `candidates` puts the steps in order. Their constants are in `tuning`.
"""
