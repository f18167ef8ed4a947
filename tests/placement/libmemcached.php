<?php
// Reads keys and pools as JSON, and prints for each pool the position of each key's server.
// It connects to nothing.

declare(strict_types=1);

$input = json_decode(stream_get_contents(STDIN), true, flags: JSON_THROW_ON_ERROR);
$answers = [];
foreach ($input['pools'] as $servers) {
    $client = new Memcached();
    $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
    if ($input['is_fnv']) {
        $client->setOption(Memcached::OPT_HASH, Memcached::HASH_FNV1A_64);
    }
    // In the text protocol, the extension refuses keys that are not ASCII.
    $client->setOption(Memcached::OPT_BINARY_PROTOCOL, true);
    $client->addServers($servers);
    $positions = array_flip(array_map(fn ($server) => "$server[0]:$server[1]", $servers));
    $answers[] = array_map(function (string $key) use ($client, $positions): int {
        $server = $client->getServerByKey($key);
        return $positions["{$server['host']}:{$server['port']}"];
    }, $input['keys']);
}
echo json_encode($answers);
