"""Prints what stem reads from a document, in the form that stem_test.go expects.

Usage: stem_dump.py TYPE FILE
"""
import base64
import hashlib
import ipaddress
import json
import re
import sys

import stem.descriptor


def text(value):
    if value is None:
        return ""
    if isinstance(value, bytes):
        return value.decode("ascii", "ignore")
    return str(value).encode("ascii", "ignore").decode()


def unbase64(value):
    return base64.b64decode(value + "==").hex() if value else ""


def pem(value):
    return base64.b64decode("".join(value.splitlines()[1:-1]))


def ipv6(addresses):
    for address, port, is_ipv6 in addresses:
        if is_ipv6:
            return f"[{ipaddress.ip_address(address)}]:{port}"
    return ""


def protocols(table):
    return " ".join(f"{name}={version}" for name in sorted(table) for version in table[name])


def pairs(table):
    return " ".join(f"{key}={table[key]}" for key in sorted(table))


def family(entries, server):
    """Stem keeps entries as text; this keeps the ones that tor can match."""
    members = set()
    for entry in entries:
        match = re.fullmatch(r"\$?([0-9A-Fa-f]{40})(?:([~=])([0-9A-Za-z]{1,19}))?", entry)
        if re.fullmatch(r"[0-9A-Za-z]{1,19}", entry):
            members.add(entry)
        elif match and int(match[1], 16) and not (server and match[2] == "="):
            members.add(match[1].upper() + (server and match[3] or ""))
    return " ".join(sorted(members))


def consensus(c):
    yield {
        "microdesc": c.is_microdescriptor,
        "method": c.consensus_method,
        "times": f"{c.valid_after} {c.fresh_until} {c.valid_until}",
        "delays": f"{c.vote_delay} {c.dist_delay}",
        "client versions": ",".join(map(str, c.client_versions)),
        "server versions": ",".join(map(str, c.server_versions)),
        "known flags": " ".join(c.known_flags),
        "recommended client": protocols(c.recommended_client_protocols),
        "recommended relay": protocols(c.recommended_relay_protocols),
        "required client": protocols(c.required_client_protocols),
        "required relay": protocols(c.required_relay_protocols),
        "params": pairs(c.params),
        "previous random": f"{c.shared_randomness_previous_reveal_count or 0} {unbase64(c.shared_randomness_previous_value)}",
        "current random": f"{c.shared_randomness_current_reveal_count or 0} {unbase64(c.shared_randomness_current_value)}",
        "weights": pairs(c.bandwidth_weights),
    }
    for a in c.directory_authorities:
        yield {
            "source": f"{a.nickname} {a.v3ident} {a.hostname} {a.address}:{a.or_port} {a.dir_port or 0}",
            "contact": a.contact,
            "vote digest": a.vote_digest or "0" * 40,
        }
    for s in c.signatures:
        yield {"signature": f"{s.method} {s.identity} {s.key_digest} {pem(s.signature).hex()}"}
    for r in c.routers.values():
        yield {
            "nickname": r.nickname,
            "identity": r.fingerprint,
            "digest": unbase64(r.microdescriptor_digest) if c.is_microdescriptor else r.digest.lower(),
            "published": r.published,
            "address": f"{r.address}:{r.or_port} {r.dir_port or 0}",
            "ipv6": ipv6(r.or_addresses),
            "flags": " ".join(sorted(r.flags)),
            "version": r.version_line,
            "protocols": protocols(r.protocols),
            "bandwidth": r.bandwidth,
            "unmeasured": r.is_unmeasured,
            "policy": getattr(r, "exit_policy", None),
        }


def microdescriptor(d):
    yield {
        "digest": unbase64(d.digest()),
        "ntor": unbase64(d.ntor_onion_key),
        "ed25519": unbase64(d.identifiers.get("ed25519")),
        "family": family(d.family, False),
        "policy": d.exit_policy,
        "policy6": d.exit_policy_v6 or "reject 1-65535",
    }


def rule(r):
    prefix = "0.0.0.0/0" if r.is_address_wildcard() else f"{r.address}/{r.get_masked_bits()}"
    return f"{r.is_accept} {prefix} {r.min_port}-{r.max_port}"


def server(d):
    yield {
        "digest": d.digest().lower(),
        "ntor": unbase64(d.ntor_onion_key),
        "ed25519": unbase64(d.ed25519_master_key),
        "family": family(d.family, True),
        "policy6": d.exit_policy_v6,
        "nickname": d.nickname,
        "identity": d.fingerprint,
        "address": f"{d.address}:{d.or_port} {d.dir_port or 0}",
        "ipv6": ipv6(d.or_addresses),
        "published": d.published,
        "uptime": d.uptime or 0,
        "platform": d.platform,
        "contact": d.contact,
        "protocols": protocols(d.protocols),
        "bandwidth": f"{d.average_bandwidth} {d.burst_bandwidth} {d.observed_bandwidth}",
        "hibernating": d.hibernating,
        "tunnelled": d.allow_tunneled_dir_requests,
        "rules": ", ".join(map(rule, d.exit_policy)),
    }


def certificate(c):
    yield {
        "identity": c.fingerprint,
        "signing key": hashlib.sha1(pem(c.signing_key)).hexdigest().upper(),
        "times": f"{c.published} {c.expires}",
    }


kind, path = sys.argv[1:]
records = {"microdescriptor": microdescriptor, "server-descriptor": server, "dir-key-certificate-3": certificate}.get(kind, consensus)
options = {"default_params": False} if records is consensus else {}
for document in stem.descriptor.parse_file(path, kind + " 1.0", document_handler="DOCUMENT", **options):
    for record in records(document):
        print(json.dumps({key: text(value) for key, value in record.items()}))
