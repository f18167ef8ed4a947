<?php
// What the PHP scenarios share. Their arguments are: HOST PORT text|binary

declare(strict_types=1);

[, $host, $port, $protocol] = $argv;

// The extension reports some failures only as warnings.
set_error_handler(function (int $level, string $message): never {
    throw new ErrorException($message, 0, $level);
});

function check(mixed $expected, mixed $actual): void
{
    if ($expected !== $actual) {
        throw new Exception(var_export($actual, true) . ' is not ' . var_export($expected, true));
    }
}

function connect(string $host, string $port, string $protocol): Memcached
{
    $cache = new Memcached();
    $cache->setOptions([
        Memcached::OPT_BINARY_PROTOCOL => $protocol === 'binary',
        Memcached::OPT_TCP_NODELAY => true,
        Memcached::OPT_POLL_TIMEOUT => 30_000,
    ]);
    $cache->addServer($host, (int) $port);
    return $cache;
}
