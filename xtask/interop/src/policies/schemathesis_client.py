"""Sends the gateway what Schemathesis makes from each document, whose route is /dNUMBER."""

import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import hypothesis
import requests
import schemathesis
from hypothesis.errors import HypothesisException
from schemathesis import GenerationMode
from schemathesis.core.control import SkipTest
from schemathesis.errors import SchemathesisError

PASSED = 299
EXAMPLES = 10
# The refusals of requests that Schemathesis calls valid, and that are not.
MISJUDGED = {
    # The document's own example is no JSON pointer.
    "query.json-pointer: ",
    # No style can put a list of objects into a header.
    "header.content[0]: ",
    # It cannot read this pattern, and ignores it.
    "query.complex-pattern-required: ",
    # Of an object in a delimited style, it sends only the names, each as a parameter.
    "query.object: it is given more than once",
}
SETTINGS = hypothesis.settings(
    max_examples=EXAMPLES,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[hypothesis.Phase.generate],
    suppress_health_check=list(hypothesis.HealthCheck),
)


def cases(operation: Any, mode: GenerationMode) -> list[Any]:
    found: list[Any] = []

    def keep(case: Any) -> None:
        found.append(case)

    # Some schemas allow every value, and Schemathesis can make none for some others.
    with suppress(HypothesisException, SchemathesisError, SkipTest):
        strategy = operation.as_strategy(generation_mode=mode)
        given: Any = hypothesis.given(strategy)
        SETTINGS(given(keep))()
    return found


def send(session: requests.Session, case: Any, base: str) -> requests.Response | None:
    request = case.as_transport_kwargs(base_url=base)
    # A document may name other servers, and nothing may leave this machine.
    if not request["url"].startswith(f"{base}/"):
        return None
    return session.request(**request, allow_redirects=False, timeout=30)


def main(port: str, documents: list[str]) -> None:
    session = requests.Session()
    session.trust_env = False
    counts: Counter[str] = Counter()
    for number, document in enumerate(documents):
        base = f"http://127.0.0.1:{port}/d{number}"
        for result in schemathesis.openapi.from_path(document).get_all_operations():
            if not hasattr(result, "ok"):
                continue
            operation = result.ok()
            for mode in GenerationMode:
                for case in cases(operation, mode):
                    answer = send(session, case, base)
                    if answer is None:
                        counts["for another server"] += 1
                        continue
                    verdict = "passed" if answer.status_code == PASSED else "refused"
                    outcome = f"{case.meta.generation.mode.value} {verdict}"
                    if any(detail in answer.text for detail in MISJUDGED):
                        outcome = "misjudged"
                    counts[outcome] += 1
                    if outcome == "positive refused" or answer.status_code >= 500:
                        counts["wrong"] += 1
                        sent = answer.request
                        print(Path(document).name, sent.method, sent.url, repr(sent.body)[:200])
                        print("   ", answer.text[-300:])
    print(f"  {len(documents)} documents: {dict(counts)}")
    if counts["wrong"] or not counts["positive passed"] or not counts["negative refused"]:
        sys.exit(1)


main(sys.argv[1], sys.argv[2:])
