"""Tells people, through Airflow's notifiers, what `[operations]` says they want to hear."""

import html
import logging
import os
from pathlib import Path

from airflow.sdk import BaseNotifier, Context

log = logging.getLogger("taptable")


def alert(context: Context, subject: str, details: list[str]) -> None:
    from airflow.providers.http.notifications.http import HttpNotifier
    from airflow.providers.smtp.notifications.smtp import SmtpNotifier

    from pipeline.workspace.settings import Operations, read_toml

    # Only this one table is read, so that a fault elsewhere in the settings can be reported too.
    path = Path(os.environ["TAPTABLE_WORKSPACE"]) / "taptable.toml"
    settings = Operations.read(read_toml(path).get("operations", {}), str(path))
    subject = f"Taptable {path.parent.name}: {subject}"
    log.warning("%s. %s", subject, " ".join(details))
    notifiers: list[BaseNotifier] = []
    if settings.email_to:
        body = "".join(f"<p>{html.escape(detail)}</p>" for detail in details)
        notifiers.append(
            SmtpNotifier(settings.email_to, subject=subject, html_content=body, smtp_conn_id=settings.smtp_connection)
        )
    if settings.webhook_connection:
        notifiers.append(
            HttpNotifier(http_conn_id=settings.webhook_connection, json={"text": "\n".join([subject, *details])})
        )
    for notifier in notifiers:
        try:
            notifier.notify(context)  # not through a call, which would run a file's name as a template
        except Exception:
            log.exception("An alert could not be sent.")


def on_failure(context: Context) -> None:
    task = context["task_instance"]
    alert(context, f"{task.dag_id}.{task.task_id} failed", [str(context.get("exception") or "See the task's log.")])
