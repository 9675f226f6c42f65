//! The status page. Its parts are joined into one document, so that a browser needs only one
//! request for the page.
//!
//! The scripts share one scope, and each uses only the scripts above it.

/// The whole document.
pub const PAGE: &str = concat!(
    include_str!("head.html"),
    "<style>\n",
    include_str!("style.css"),
    "</style>\n",
    include_str!("body.html"),
    "<script>\n\"use strict\";\n",
    include_str!("format.js"),
    include_str!("dom.js"),
    include_str!("scrape.js"),
    include_str!("plot.js"),
    include_str!("problems.js"),
    include_str!("header.js"),
    include_str!("latency.js"),
    include_str!("traffic.js"),
    include_str!("sizing.js"),
    include_str!("misses.js"),
    include_str!("users.js"),
    include_str!("memory.js"),
    include_str!("flash.js"),
    include_str!("keys.js"),
    include_str!("main.js"),
    "</script>\n</html>\n",
);
