<?php
// The test site as a router for PHP's built-in server.
switch (parse_url($_SERVER["REQUEST_URI"], PHP_URL_PATH)) {
    case "/app/page":
        header("Cache-Control: max-age=600");
        header('ETag: "one"');
        exit(str_repeat("x", 12345));
    case "/app/whoami":
        header("Cache-Control: private");
        exit("cookie: " . ($_SERVER["HTTP_COOKIE"] ?? ""));
    case "/app/login":
        setcookie("session", "abc");
        setcookie("theme", "dark");
        header("Location: /app/whoami", true, 303);
        exit;
    case "/app/digest":
        exit(hash_file("sha256", "php://input"));
    case "/app/stream":
        header("Content-Type: text/event-stream");
        for ($number = 0; $number < 20; $number++) {
            echo "line $number\n";
            flush();
        }
        exit;
    case "/app/empty":
        http_response_code(204);
        exit;
    case "/app/error":
        throw new RuntimeException("asked to fail");
    case "/dir":
        header("Location: http://{$_SERVER['HTTP_HOST']}/dir/", true, 301);
        exit;
    default:
        return false;
}
