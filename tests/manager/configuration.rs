//! Reading the file.

use std::fs;
use std::io::ErrorKind;
use std::time::Duration;

use gentab::Policy;
use gentab::manager::{CacheManager, ConfigError, ConfigErrorKind};

use crate::configured;

const SAMPLE: &str = r#"# Größen
capacity = 5_000
statistics = true

[app]
time_to_live = "1h 30m"
max_weight = "64 MiB"
policy = "lru"

[app.users]
capacity = 100
time_to_idle = "90s"
pending_limit = 32

[app.users.sessions]
time_to_live = "off"
max_weight = "off"
statistics = false

["app.logs"]
capacity = "off"
"#;

fn from_file(bytes: impl AsRef<[u8]>) -> Result<CacheManager, ConfigError> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("caches.toml");
    fs::write(&path, bytes).unwrap();
    let manager = CacheManager::new();
    manager.configure(&path).map(|_| manager)
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn each_setting_comes_from_the_nearest_name() {
    let manager = configured(SAMPLE);
    let sessions = manager.settings("app.users.sessions.eu");
    assert_eq!((sessions.capacity, sessions.max_weight), (Some(100), None));
    assert_eq!(sessions.time_to_live, None);
    assert_eq!(sessions.time_to_idle, Some(Duration::from_secs(90)));
    assert_eq!((sessions.policy, sessions.pending_limit), (Policy::Lru, Some(32)));
    assert!(!sessions.statistics);

    let logs = manager.settings("app.logs");
    assert_eq!((logs.capacity, logs.max_weight), (None, Some(64 << 20)));
    assert_eq!(logs.time_to_live, Some(Duration::from_secs(5400)));
    assert!(logs.statistics);

    assert_eq!(manager.settings("app.users2").capacity, Some(5000));
    assert_eq!(manager.settings("application").policy, Policy::Generational);
    assert_eq!(configured("").settings("any").capacity, Some(10_000));
}

#[test]
fn prompt_drops_are_off_until_a_name_or_its_ancestor_asks() {
    let manager = configured("[files]\ndrop_promptly = true\n[files.names]\ndrop_promptly = false");
    let names = ["other", "files", "files.logs", "files.names", "files.names.short"];
    let settings = names.map(|name| manager.settings(name));
    assert_eq!(settings.each_ref().map(|it| it.drop_promptly), [false, true, true, false, false]);
    assert!(settings.iter().all(|it| !it.statistics));
    assert!(configured("drop_promptly = true").settings("any").drop_promptly);
}

#[test]
fn files_as_people_save_them_mean_the_same() {
    let windows = format!("\u{FEFF}{}", SAMPLE.replace('\n', "\r\n"));
    let clean = configured(SAMPLE);
    for bytes in [
        windows.clone().into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(SAMPLE, u16::to_le_bytes),
        utf16(SAMPLE, u16::to_be_bytes),
        SAMPLE.replace('\n', "\r").into_bytes(),
        SAMPLE.replace("lru", "LRU").replace("off", "Off").replace("90s", "90 Seconds").into(),
        SAMPLE.replace("64 MiB", "64mib").replace("1h 30m", " 1.25h15m ").into(),
        SAMPLE.replace("64 MiB", "64\u{A0}MiB").replace("1h 30m", "1h\u{A0}30m").into(),
    ] {
        let manager = from_file(bytes).unwrap();
        for name in ["other", "app", "app.users", "app.users.sessions", "app.logs"] {
            assert_eq!(manager.settings(name), clean.settings(name));
        }
    }
}

#[test]
fn an_error_names_file_line_key_and_what_is_accepted() {
    use ConfigErrorKind::{InvalidValue, Syntax, UnknownKey};
    for (line, kind, accepted) in [
        ("capcity = 5", UnknownKey, "capacity, max_weight, time_to_live"),
        ("capacity = -5", InvalidValue, "from 0 up"),
        ("capacity =\u{A0}5", Syntax, "U+00A0 is not a plain space"),
        ("policy = “lru”", Syntax, "U+201C is not a plain space or quote"),
        ("capacity = 1.5", InvalidValue, "whole number"),
        ("capacity = 99999999999999999999", InvalidValue, "whole number"),
        ("capacity = [1]", InvalidValue, "whole number"),
        ("max_weight = -1", InvalidValue, "from 0 up"),
        ("max_weight = '-1 MiB'", InvalidValue, "from 0 up"),
        ("max_weight = '64 MiBs'", InvalidValue, "KiB, MiB"),
        ("max_weight = '1,5 GB'", InvalidValue, "KiB, MiB"),
        ("max_weight = '99999999999 TiB'", InvalidValue, "KiB, MiB"),
        ("max_weight = 64 MiB", Syntax, r#""64 MiB""#),
        ("time_to_live = 90", InvalidValue, r#""90s""#),
        ("time_to_live = '90'", InvalidValue, r#""90s""#),
        ("time_to_live = 90s", Syntax, r#""90s""#),
        ("time_to_live = '5 fortnights'", InvalidValue, "s, m, h, d"),
        ("time_to_live = '1 30m'", InvalidValue, "s, m, h, d"),
        ("time_to_live = '5M'", InvalidValue, "s, m, h, d"),
        ("time_to_live = '18446744073709551615s 1000ms'", InvalidValue, "duration"),
        ("time_to_idle = '-5s'", InvalidValue, "above zero"),
        ("time_to_idle = '0s'", InvalidValue, r#""off""#),
        ("policy = 'best'", InvalidValue, r#""adaptive", "lru""#),
        ("pending_limit = 0", InvalidValue, "from 1 up"),
        ("statistics = 'yes'", InvalidValue, "true or false"),
        ("drop_promptly = 1", InvalidValue, "true or false"),
        ("drop_promptly = yes", Syntax, "true or false"),
        ("drop_promtly = true", UnknownKey, "statistics, drop_promptly"),
    ] {
        let text = format!("\u{FEFF}# é\r\n[app.users]\r\n{line}\r\n");
        let error = from_file(utf16(&text, u16::to_le_bytes)).unwrap_err();
        let (key, message) = (line.split(' ').next().unwrap(), error.to_string());
        assert_eq!((error.kind(), error.line()), (kind, Some(3)), "{message}");
        assert!(error.key().unwrap().ends_with(key), "{message}");
        assert!(message.contains("caches.toml:3: `") && message.contains(accepted), "{message}");
    }
}

#[test]
fn sizes_with_fractions_are_exact() {
    let weight =
        |size: &str| configured(&format!("max_weight = '{size}'")).settings("any").max_weight;
    for thousandths in 0..10_000_u64 {
        let size = format!("{}.{:03} GB", thousandths / 1000, thousandths % 1000);
        assert_eq!(weight(&size), Some(thousandths * 1_000_000), "{size}");
    }
    assert_eq!(weight("9007199.254740993 GB"), Some(9_007_199_254_740_993));
    assert_eq!(weight(".5KiB"), Some(512));
    assert_eq!(weight("1.999 KiB"), Some(2046));
    assert_eq!(weight("4096"), Some(4096));
    assert_eq!(
        configured("time_to_live = '1.5h'").settings("any").time_to_live.unwrap().as_secs(),
        5400
    );
}

#[test]
fn an_error_names_its_cause() {
    for (line, cause) in [
        ("capacity = '10_000'", "the quotes make it a string"),
        ("pending_limit = '10,000'", "the quotes make it a string"),
        ("statistics = 'True'", "the quotes make it a string"),
        ("capacity = 1e6", "makes it a float"),
        ("capacity = 99999999999999999999", "too large"),
        ("max_weight = '10_000'", "has no `_`"),
        ("max_weight = '1,5 GB'", "its decimal mark is a point"),
        ("max_weight = '64 MiBs'", "`MiBs` is not a unit of size"),
        ("max_weight = '99999999999 TiB'", "too large"),
        ("time_to_live = '1H30M'", "`M` may mean minutes or months"),
        ("time_to_live = '1h 30'", "30 has no unit"),
        ("time_to_live = 90", "no unit"),
        ("time_to_live = '1,5h'", "its decimal mark is a point"),
        ("time_to_live = '5 fortnights'", "`fortnights` is not a unit of time"),
        ("refresh_after = '0s'", "zero may mean never or at once"),
        ("\u{FEFF}[app]", "U+FEFF is a byte-order mark"),
        ("\u{FEFF}# joined", "U+FEFF is a byte-order mark"),
        ("'\u{FEFF}capacity' = 5", "U+FEFF is a byte-order mark"),
        ("policy = 'lru\u{200E}'", "U+200E is an invisible character"),
        ("\u{1A}", "U+001A is a control character"),
    ] {
        let error = from_file(format!("drop_promptly = true\n{line}\n")).unwrap_err();
        assert!(error.to_string().contains(cause) && error.line() == Some(2), "{line}: {error}");
    }
}

#[test]
fn faults_in_the_structure_name_their_line() {
    use ConfigErrorKind::{Encoding, InvalidName, Syntax};
    for (bytes, kind, line) in [
        (&b"\n[app"[..], Syntax, 2),
        (b"[a.b]\ncapacity = 1\n['a.b']\ncapacity = 2", Syntax, 4),
        (b"\n['a..b']", InvalidName, 2),
        (b"['']", InvalidName, 1),
        (b"\n\n# Gr\xF6\xDFe", Encoding, 3),
        (b"\xFF\xFE\n\0#", Encoding, 2),
        (b"\xFF\xFE\0\0#\0\0\0", Encoding, 1),
    ] {
        let error = from_file(bytes).unwrap_err();
        assert_eq!((error.kind(), error.line()), (kind, Some(line)), "{error}");
    }
    assert!(from_file(format!("[{}z]", "a.".repeat(100_000))).is_err());
    assert!(from_file("a={".repeat(100_000)).is_err());
}

#[test]
fn the_size_limit_is_one_mebibyte() {
    from_file("#".repeat(1 << 20)).unwrap();
    let error = from_file("#".repeat((1 << 20) + 1)).unwrap_err();
    assert_eq!(error.kind(), ConfigErrorKind::TooLarge);
}

#[test]
fn after_an_error_the_old_configuration_stays() {
    let manager = configured("capacity = 7");
    let cache = manager.get::<u8, u8>("app").unwrap();
    manager.configure_str("capacity = 1\n[app]\ncapacity = -1").unwrap_err();
    let missing = manager.configure("no-such-file.toml").unwrap_err();
    assert_eq!(missing.kind(), ConfigErrorKind::Io(ErrorKind::NotFound));
    assert_eq!((cache.capacity(), manager.settings("new").capacity), (7, Some(7)));
}
