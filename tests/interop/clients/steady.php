<?php
// Counts, writes, deletes and reads until the key "stop" appears, and then prints its rounds.
// usage: steady.php PORT NAME text|binary
[, $port, $name, $protocol] = $argv;
$cache = new Memcached();
$cache->setOption(Memcached::OPT_BINARY_PROTOCOL, $protocol === 'binary');
$cache->setOption(Memcached::OPT_TCP_NODELAY, true);
$cache->addServer('127.0.0.1', (int) $port);

function check(bool $holds, string $what): void
{
    global $cache;
    if (!$holds) {
        fwrite(STDERR, "$what: {$cache->getResultMessage()}\n");
        exit(1);
    }
}

for ($round = 1; $cache->get('stop') === false; $round++) {
    check($cache->getResultCode() === Memcached::RES_NOTFOUND, 'miss');
    check($cache->increment($name) === $round, 'increment');
    check($cache->add("$name:last", $round), 'add');
    check($cache->delete("$name:last"), 'delete');
    $number = random_int(0, 19999);
    check($cache->get("item$number") === "value$number", 'get');
}
echo $round - 1;
