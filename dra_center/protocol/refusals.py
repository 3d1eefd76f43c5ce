"""The sites' errors on one run, as the analyst reads them."""

from collections.abc import Mapping

from dra_core.exchange.message import Entry

# A site ends a refusal with these words if it has judged the counts that were relayed to it.
_OF_THE_NETWORK = "These counts are of all the sites together"


def of_entries(entries: Mapping[str, Entry | None]) -> str:
    """Each line once, after those whom it concerns: some sites, or the network."""
    said: dict[tuple[str, bool], list[str]] = {}
    for site, entry in entries.items():
        error = (entry.error if entry else None) or ""
        for line in error.splitlines():
            said.setdefault((line, _OF_THE_NETWORK in error), []).append(site)
    lines, last = [], []
    for (line, is_shared), sites in said.items():
        codes = ", ".join(sites)
        if line.startswith(_OF_THE_NETWORK):
            # An exception must come from those who refused, though their rows are not the cause.
            who = "Every site" if len(sites) == len(entries) else f"Site {codes}"
            last.append(f"{line} {who} sent this refusal.")
        else:
            lines.append(f"the network: {line}" if is_shared else f"site {codes}: {line}")
    return "\n".join((*lines, *last))
