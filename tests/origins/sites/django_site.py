"""The test site as a Django project, with its admin. Run as a script, it makes the database and a user."""

import hashlib
import os

from django.conf import settings
from django.contrib import admin
from django.core.asgi import get_asgi_application
from django.core.handlers.asgi import ASGIRequest
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse, HttpResponseRedirect, StreamingHttpResponse
from django.urls import path, re_path
from django.views.decorators.csrf import csrf_exempt
from django.views.static import serve

settings.configure(
    SECRET_KEY="for tests only",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    STATIC_URL="/static/",
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "django.sqlite3"}},
    INSTALLED_APPS=[
        f"django.contrib.{name}" for name in ("admin", "auth", "contenttypes", "sessions", "messages")
    ],
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "APP_DIRS": True,
            "OPTIONS": {
                "context_processors": [
                    "django.template.context_processors.request",
                    "django.contrib.auth.context_processors.auth",
                    "django.contrib.messages.context_processors.messages",
                ]
            },
        }
    ],
)
wsgi, asgi = get_wsgi_application(), get_asgi_application()

LINES = [f"line {number}\n" for number in range(20)]


async def lines():
    for line in LINES:
        yield line


@csrf_exempt
def app(request, name):
    private = {"Cache-Control": "private"}
    match name:
        case "page":
            return HttpResponse("x" * 12345, headers={"Cache-Control": "max-age=600", "ETag": '"one"'})
        case "front":
            with open("front.log", "a") as fetches:
                print(request.get_full_path(), file=fetches)
            greeting = f"Hello, {request.user.username or 'stranger'}. " * 50
            return HttpResponse(greeting, headers={"Cache-Control": "max-age=600"})
        case "whoami":
            return HttpResponse(f"cookie: {request.headers.get('Cookie', '')}", headers=private)
        case "login":
            response = HttpResponseRedirect("/app/whoami", status=303)
            response.set_cookie("session", "abc")
            response.set_cookie("theme", "dark")
            return response
        case "digest":
            # Django takes a WSGI request without a length to be empty.
            body = request.META.get("wsgi.input", request).read()
            return HttpResponse(hashlib.sha256(body).hexdigest())
        case "stream":
            pieces = lines() if isinstance(request, ASGIRequest) else LINES
            return StreamingHttpResponse(pieces, content_type="text/event-stream")
        case "empty":
            return HttpResponse(status=204)
        case "error":
            raise RuntimeError("asked to fail")


urlpatterns = [
    path("admin/", admin.site.urls),
    path("static/<path:path>", serve, {"document_root": os.path.dirname(admin.__file__) + "/static"}),
    path("app/<name>", app),
    path("dir", lambda request: HttpResponseRedirect(request.build_absolute_uri("/dir/"), status=301)),
    re_path(r"^(?P<path>.+\.\w+)$", serve, {"document_root": "public"}),
]

if __name__ == "__main__":
    from django.contrib.auth.models import User

    call_command("migrate", verbosity=0)
    User.objects.create_superuser("ada", password="analytical engine")
