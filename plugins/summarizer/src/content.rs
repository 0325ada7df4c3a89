//! Reducing a passage to what it says, as lines that no sentence spans.

use crate::boilerplate::{
    after_quote_mark, before_sign_off, ends_message, has_trailer_shape, is_attribution,
    is_boilerplate, is_generated, is_pointer, is_python_frame,
};
use crate::{escape, notice, prefix, structured, wrap};

/// Gives the content of a passage. It is empty if the passage is all boilerplate.
pub fn content(passage: &str) -> String {
    let plain = escape::strip(passage);
    let mut reader = Reader {
        is_one_line: !plain.trim().contains('\n'),
        ..Reader::default()
    };
    for line in plain
        .lines()
        .flat_map(|line| line.split(['\r', '\u{2028}', '\u{2029}']))
    {
        if ends_message(line) {
            break;
        }
        reader.read(line);
    }
    reader.end_paragraph();
    reader.content
}

/// Gives a passage's first line, boilerplate or not, for a period that has no content.
pub fn first_line(passage: &str) -> String {
    let plain = escape::strip(passage);
    let line = plain.trim_start().lines().next().unwrap_or_default();
    prefix::parse(line).map_or_else(|| line.into(), |record| record.message.into())
}

#[derive(Default)]
struct Reader<'a> {
    content: String,
    /// The lines that may yet turn out to be wrapped prose.
    paragraph: Vec<&'a str>,
    /// Set while the paragraph is a list's item whose later lines are all indented further.
    item_indent: Option<usize>,
    /// Whether the paragraph's lines had quote marks.
    is_quote: bool,
    /// Whether a line such as "On Monday, Kim wrote:" has shown that quotations are from an earlier mail.
    is_reply: bool,
    is_one_line: bool,
    has_read_text: bool,
    in_code_fence: bool,
    /// Whether the paragraph has had a trailer, so that lines of that shape are trailers whatever their key.
    in_trailers: bool,
    /// Set after a line whose more deeply indented followers belong to it and are skipped.
    skip_deeper_than: Option<usize>,
}

impl<'a> Reader<'a> {
    fn read(&mut self, untrimmed: &'a str) {
        let line = before_sign_off(untrimmed.trim());
        let indent = untrimmed.len() - untrimmed.trim_start().len();
        if line.is_empty() {
            self.in_trailers = false;
            return self.end_paragraph();
        }
        if self.skip_deeper_than.is_some_and(|depth| indent > depth) {
            return;
        }
        self.skip_deeper_than = None;
        let is_first = !self.has_read_text;
        self.has_read_text = true;
        self.is_reply |= is_attribution(line);
        if let Some(quoted) = after_quote_mark(line).filter(|_| !self.in_code_fence) {
            return self.read_quote(quoted);
        }
        if self.is_quote {
            self.end_paragraph();
        }

        if line.starts_with("```") && !line[3..].contains('`') {
            self.in_code_fence = !self.in_code_fence;
            self.end_paragraph();
        } else if let Some(message) = structured::parse(line) {
            self.push_record("", &escape::strip(&message));
        } else if let Some(record) = self.record(line) {
            self.end_paragraph();
            if !record.label.is_empty() || !is_generated(&record.message) {
                self.push_record(record.label, &record.message);
            }
        } else if self.is_skipped(line, is_first) {
            if has_trailer_shape(line) {
                self.in_trailers = true;
                self.drop_pending_trailers();
            }
            self.end_paragraph();
            if is_python_frame(line) || line == "Conflicts:" {
                self.skip_deeper_than = Some(indent);
            }
        } else if self.in_code_fence || line.starts_with('|') || notice::is_possible(line) {
            self.push_record("", line);
        } else if let Some(heading) = after_heading_mark(line) {
            self.push_record("", heading);
        } else if let Some(item) = list_item(line) {
            self.end_paragraph();
            self.paragraph.push(item);
            self.item_indent = Some(indent);
        } else if line.bytes().all(|byte| b"-=*_~#".contains(&byte)) {
            self.end_paragraph(); // a rule, or the underline of a heading
        } else {
            self.item_indent = self.item_indent.filter(|&depth| indent > depth);
            self.paragraph.push(line);
        }
    }

    fn read_quote(&mut self, quoted: &'a str) {
        if !self.is_quote || quoted.is_empty() {
            self.end_paragraph();
        }
        if !self.is_reply && !quoted.is_empty() {
            self.paragraph.push(quoted);
            self.is_quote = true;
        }
    }

    /// A wrapped sentence may have a time or a word such as ERROR at the start of a line.
    fn record(&self, line: &'a str) -> Option<prefix::Record<'a>> {
        prefix::parse(line).filter(|_| !self.is_mid_sentence())
    }

    /// A wrapped sentence may have a URL or a hash on a line of its own.
    fn is_skipped(&self, line: &str, is_first: bool) -> bool {
        let is_wrapped_reference = self.is_mid_sentence() && !line.contains(' ');
        // An event that is nothing but `Closed #12` has no better line.
        let only_points = !self.is_one_line && is_pointer(line);
        (self.in_trailers && has_trailer_shape(line))
            || (!is_wrapped_reference && (only_points || is_boilerplate(line, is_first)))
    }

    /// Drops the lines just before a known trailer that have its shape, unless they open the passage.
    fn drop_pending_trailers(&mut self) {
        let opening = usize::from(self.content.is_empty());
        let last_other = self
            .paragraph
            .iter()
            .rposition(|line| !has_trailer_shape(line));
        self.paragraph
            .truncate(last_other.map_or(opening, |at| at + 1));
    }

    fn is_mid_sentence(&self) -> bool {
        self.paragraph
            .last()
            .is_some_and(|line| wrap::is_unfinished(line))
    }

    /// Adds a line that is never joined to another.
    fn push_record(&mut self, label: &str, message: &str) {
        self.end_paragraph();
        if message.is_empty() {
            return;
        }
        self.content.push_str(label);
        self.content.push_str(message);
        self.content.push('\n');
    }

    fn end_paragraph(&mut self) {
        let is_hanging = self.item_indent.take().is_some();
        let mark = if self.is_quote { "> " } else { "" };
        wrap::push_unwrapped(&mut self.content, &self.paragraph, is_hanging, mark);
        self.is_quote = false;
        self.paragraph.clear();
    }
}

fn after_heading_mark(line: &str) -> Option<&str> {
    line.strip_prefix('#')?
        .trim_start_matches('#')
        .strip_prefix(' ')
}

/// Gives the text of a list's item. It keeps a number, which other text may refer to.
fn list_item(line: &str) -> Option<&str> {
    let (mark, text) = line.split_once([' ', '\t'])?;
    if matches!(mark, "-" | "*" | "+" | "•") {
        return Some(text.trim_start());
    }
    let number = mark.strip_suffix(['.', ')'])?;
    (number.len() <= 2 && number.parse::<u8>().is_ok()).then_some(line)
}
