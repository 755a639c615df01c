"""Takes in taps and vehicle positions and checks them: once a service day, and whenever files come in between."""

import datetime as dt

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import AssetOrTimeSchedule, PokeReturnValue, dag, get_current_context, task
from airflow.sdk.exceptions import AirflowFailException

from pipeline.orchestration import tasks
from pipeline.orchestration.alerts import alert


@dag(
    schedule=AssetOrTimeSchedule(timetable=tasks.each_service_day(), assets=tasks.tap_files()),
    start_date=tasks.START_DATE,
    catchup=False,
    default_args=tasks.DEFAULT_ARGS,
    doc_md=__doc__,
)
def taptable_ingest() -> None:
    @task.sensor(poke_interval=20, mode="reschedule")
    def wait_for_files() -> PokeReturnValue:
        from pipeline.jobs import stages

        with tasks.opened() as workspace:
            stages.check_settings(workspace)
            day, waiting = tasks.day_of(get_current_context(), "scheduled"), stages.waiting_files(workspace)
            ready = tasks.settled(workspace, waiting)
            nothing_due = not waiting and (not day or stages.has_taps(workspace, day))
            return PokeReturnValue(
                bool(ready or nothing_due or (day and tasks.is_past_deadline(workspace, day))), tasks.batches(ready)
            )

    @task
    def stage_file(files: list[tuple[str, str]]) -> None:
        from pipeline.jobs import stages

        with tasks.opened() as workspace:
            refusals = stages.stage_files(workspace, tasks.settled(workspace, files))
            if refusals:
                raise AirflowFailException("\n".join(f"Refused {refusal}" for refusal in refusals))

    @task(trigger_rule="all_done")
    def stale_days() -> list[list[dt.date]]:
        from pipeline.jobs import stages

        with tasks.opened() as workspace:
            if warning := stages.fetch_feed(workspace):
                alert(get_current_context(), "the feed could not be fetched", [warning])
            stages.warn_of_unread_files(workspace)
            return tasks.batches(stages.stale_days(workspace))

    @task
    def build_day(days: list[dt.date]) -> None:
        from pipeline.jobs import stages

        with tasks.opened() as workspace:
            for day in days:
                stages.build_day(workspace, day)

    @task(trigger_rule="none_failed", outlets=[tasks.RIDES])
    def check_days() -> None:
        from pipeline.jobs import stages

        context = get_current_context()
        with tasks.opened() as workspace:
            if any(failed := stages.check_days(workspace)):
                alert(context, "the data failed their checks", [*failed.days, *failed.warnings])
            stages.refresh_warehouse(workspace)
        backfilled = tasks.day_of(context, "backfill")
        context["outlet_events"][tasks.RIDES].extra = {"after": str(backfilled) if backfilled else None}

    @task.sensor(poke_interval=120, mode="reschedule")
    def expect_day() -> bool:
        from pipeline.jobs import stages

        day = tasks.day_of(get_current_context(), "scheduled")
        with tasks.opened() as workspace:
            if day and not stages.has_taps(workspace, day) and tasks.is_past_deadline(workspace, day):
                awaited = "vehicles' records" if stages.goes_without_taps(workspace) else "taps"
                raise AirflowFailException(f"The {awaited} of {day} had not come by the deadline.")
            return not day or stages.has_taps(workspace, day)

    staged, days = stage_file.expand(files=wait_for_files()), stale_days()
    staged >> days >> build_day.expand(days=days) >> check_days() >> expect_day()
    staged >> EmptyOperator(task_id="all_taken_in", trigger_rule="none_failed")  # a refused file fails the run


taptable_ingest()
