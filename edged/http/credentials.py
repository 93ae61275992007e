"""Signs that a request is made for one user, so that its response may be personal."""

import re

from edged.http.headers import Headers

# Set by scripts in the browser, for analytics and advertising. No origin chooses a page by them.
ANALYTICS_COOKIE = re.compile(
    rb"_ga|_gid|_gat|_(?:ga|gat|gac|gcl|dc_gtm)_.*|__utm[a-z]|__gads|__gpi|__eoi|_fb[pc]|_hj[A-Z].*|_cl[cs]k"
    rb"|_uet[sv]id|_pk_(?:id|ses|ref)[._].*|_ym_.*|__hs(?:tc|sc|src)|hubspotutk|_pin_unauth|_ttp|_tt_enable_cookie"
    rb"|ajs_anonymous_id|AMP_TOKEN|__qca|sbjs_.*|tk_(?:ai|qs|or|lr|r3d)"
)
CREDENTIAL_NAME = re.compile(rb"auth|token|api[-_]?key|session|secret|jwt")
_CONNECTION_SCHEMES = (b"ntlm", b"negotiate", b"kerberos", b"nego2")


def identifies_a_user(request: Headers) -> bool:
    """Whether it has a cookie that is not for analytics, or a header that is named like a credential."""
    cookies = (cookie.strip() for line in request.all(b"cookie") for cookie in line.split(b";"))
    names = (cookie.partition(b"=")[0] for cookie in cookies if cookie)
    return not all(map(ANALYTICS_COOKIE.fullmatch, names)) or any(map(CREDENTIAL_NAME.search, request.values))


def signs_connection_in(request: Headers) -> bool:
    """After such a request, the origin takes every later one on that connection for the same user's."""
    return any(value.lower().startswith(_CONNECTION_SCHEMES) for value in request.all(b"authorization"))
