"""Infers, solves, reviews and publishes every plan: when rides have been ingested, or by hand with {"for": DATE}."""

import datetime as dt

from airflow.sdk import Param, dag, get_current_context, task
from airflow.sdk.exceptions import AirflowFailException

from pipeline.foundation.files import remove
from pipeline.orchestration import tasks
from pipeline.orchestration.alerts import alert


@dag(
    schedule=[tasks.RIDES],
    start_date=tasks.START_DATE,
    max_active_runs=1,  # each plan starts from the one before
    params={"for": Param(None, type=["null", "string", "array"], description="The service dates to plan.")},
    default_args=tasks.DEFAULT_ARGS,
    doc_md=__doc__,
)
def taptable_replan() -> None:
    @task(inlets=[tasks.RIDES])
    def choose_dates() -> list[dt.date]:
        with tasks.opened() as workspace:
            return tasks.dates_to_plan(workspace, get_current_context())

    @task
    def days_to_infer(dates: list[dt.date]) -> list[list[tuple[dt.date, dt.date]]]:
        from pipeline.jobs import stages

        with tasks.opened() as workspace:
            bases = [stages.basis_for(workspace, date, list(workspace.settings.plans)) for date in dates]
            return tasks.batches(
                sorted(dict(day for basis in bases for day in stages.days_to_infer(workspace, basis)).items())
            )

    @task
    def infer_day(days: list[tuple[dt.date, dt.date]]) -> None:
        from pipeline.jobs import stages

        with tasks.opened() as workspace:
            for day, kept_back in days:
                stages.infer_day(workspace, day, kept_back)

    @task(trigger_rule="none_failed")
    def build_tables(dates: list[dt.date]) -> list[str]:
        from pipeline.jobs import stages

        with tasks.opened() as workspace:
            plans, folder = list(workspace.settings.plans), tasks.models_folder(workspace)
            remove(folder)
            for date in dates:
                basis = stages.basis_for(workspace, date, plans)
                stages.build_model(workspace, basis, folder / str(date), show=date == dates[-1])
            return plans

    @task(map_index_template="{{ task.op_kwargs['plan'] }}")
    def solve(plan: str, dates: list[dt.date]) -> None:
        from pipeline.inference.stored_model import open_model
        from pipeline.jobs.plan_stage import make_plan

        with tasks.opened() as workspace:
            for date in dates:
                stored = open_model(workspace, tasks.models_folder(workspace) / str(date))
                version, reason, what_holds, is_settled, warnings = make_plan(workspace, plan, stored)
                if warnings:
                    alert(get_current_context(), f"{plan}'s version in force does worse than today's", warnings)
                if reason and not is_settled:
                    subject = f"{plan} was not promoted for {date}"
                    alert(get_current_context(), subject, [f"{version.name}: {reason}.", what_holds])

    @task(trigger_rule="all_done")
    def review() -> None:
        from pipeline.jobs.review import review_in_force

        with tasks.opened() as workspace:
            if alerts := review_in_force(workspace):
                alert(get_current_context(), "buses are less punctual under a version in force", alerts)

    @task(trigger_rule="all_done")
    def publish() -> None:
        from pipeline.jobs import stages

        with tasks.opened() as workspace:
            if faults := stages.publish(workspace):
                raise AirflowFailException("\n".join(faults))

    @task
    def all_solved() -> None:
        """Clear the models away. After a failed plan they stay, so that its task can be run again."""
        with tasks.opened() as workspace:
            remove(tasks.models_folder(workspace))

    dates = choose_dates()
    plans = build_tables(dates)
    infer_day.expand(days=days_to_infer(dates)) >> plans
    solved = solve.partial(dates=dates).expand(plan=plans)
    solved >> (reviewed := review()) >> publish()
    [solved, reviewed] >> all_solved()  # a failed plan or review fails the run, once the rest are out


taptable_replan()
