#!/bin/sh
# The test site's /app as a CGI script.
case $PATH_INFO in
/page) printf 'Cache-Control: max-age=600\nETag: "one"\n\n%12345s' '' | sed '$ s/ /x/g' ;;
/whoami) printf 'Cache-Control: private\n\ncookie: %s' "$HTTP_COOKIE" ;;
/login) printf 'Status: 303 See Other\nLocation: /app/whoami\nSet-Cookie: session=abc\nSet-Cookie: theme=dark\n\n' ;;
/digest) printf 'Content-Type: text/plain\n\n%.64s' "$(sha256sum)" ;;
/stream)
    printf 'Content-Type: text/event-stream\n\n'
    for number in $(seq 0 19); do echo "line $number"; done
    ;;
/empty) printf 'Status: 204 No Content\n\n' ;;
/error) exit 1 ;;
esac
