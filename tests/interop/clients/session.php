<?php
// Usage: php session.php [destroy]
// Prints how many times this visitor has come.

session_id('visitor');
session_start() or exit(1);
$visits = $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
if ($argc > 1) {
    session_destroy() or exit(1);
}
echo $visits;
