<?php
// Usage: php all_keys.php PORT

$cache = new Memcached();
$cache->addServer('127.0.0.1', (int) $argv[1]);
$keys = $cache->getAllKeys();
if ($keys === false) {
    fwrite(STDERR, $cache->getResultMessage() . "\n");
    exit(1);
}
echo implode("\n", $keys);
