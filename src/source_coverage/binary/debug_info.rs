//! What DWARF says of a module's addresses: their lines, and the functions that they are in.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use gimli::{AttributeValue, EndianSlice, LittleEndian, UnitOffset, constants as dw};
use object::{Object, ObjectSection};

type Bytes<'a> = EndianSlice<'a, LittleEndian>;
type Unit<'a> = gimli::UnitRef<'a, Bytes<'a>>;
type Entry<'a> = gimli::DebuggingInformationEntry<Bytes<'a>>;

/// Entries refer to one another for a function's name, and damaged ones might do so in a circle.
const MAX_REFERENCES: usize = 8;
/// Compilers use the second before DWARF 4.
const LINKAGE_NAMES: [dw::DwAt; 2] = [dw::DW_AT_linkage_name, dw::DW_AT_MIPS_linkage_name];

/// A file's index and a line in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SourceLine {
    pub file: u32,
    pub line: u32,
}

pub struct LineRow {
    pub range: Range<u64>,
    pub line: SourceLine,
}

/// A stretch of a function's code, inlined or not.
pub struct FunctionScope {
    pub range: Range<u64>,
    /// An index into [`DebugInfo::functions`].
    pub function: u32,
    pub inlined_at: Option<SourceLine>,
}

#[derive(Default)]
pub struct Declaration {
    /// As the linker has it.
    pub name: String,
    pub line: Option<SourceLine>,
}

#[derive(Default)]
pub struct DebugInfo {
    pub files: Vec<PathBuf>,
    /// By address.
    pub rows: Vec<LineRow>,
    /// Each comes after the one that it is inlined into.
    pub scopes: Vec<FunctionScope>,
    pub functions: Vec<Declaration>,
    /// The code of each compilation unit that was wanted.
    pub units: Vec<Range<u64>>,
    /// Why some of it is missing, if it is.
    pub damage: Option<gimli::Error>,
}

impl DebugInfo {
    /// Reads the units whose name and code `is_wanted` accepts.
    pub fn read(data: &[u8], is_wanted: &mut dyn FnMut(&str, &[Range<u64>]) -> bool) -> Self {
        let mut info = Self::default();
        if let Ok(elf) = object::File::parse(data) {
            let read = info.read_units(&elf, is_wanted);
            info.damage = info.damage.or(read.err());
        }
        info.rows.sort_by_key(|row| row.range.start);
        info
    }

    /// The rows that overlap `range`.
    pub fn rows_in(&self, range: &Range<u64>) -> &[LineRow] {
        let end = self.rows.partition_point(|it| it.range.start < range.end);
        let rows = &self.rows[..end];
        let overlapping = rows
            .iter()
            .rev()
            .take_while(|it| it.range.end > range.start);
        &rows[end - overlapping.count()..]
    }

    fn read_units(
        &mut self,
        elf: &object::File,
        is_wanted: &mut dyn FnMut(&str, &[Range<u64>]) -> bool,
    ) -> gimli::Result<()> {
        let sections = gimli::DwarfSections::load(|id| -> gimli::Result<Cow<[u8]>> {
            let section = elf.section_by_name(id.name());
            let data = section.and_then(|it| it.uncompressed_data().ok());
            Ok(data.unwrap_or_default())
        })?;
        let dwarf = sections.borrow(|data| EndianSlice::new(data, LittleEndian));
        let (mut headers, mut units) = (dwarf.units(), Vec::new());
        while let Some(header) = headers.next()? {
            units.push(dwarf.unit(header)?);
        }
        let mut reader = UnitReader {
            units: units.iter().map(|it| it.unit_ref(&dwarf)).collect(),
            info: self,
            paths: HashMap::new(),
            files: HashMap::new(),
            functions: HashMap::new(),
        };
        for (index, unit) in units.iter().enumerate() {
            let code = live_ranges(dwarf.unit_ranges(unit)?)?;
            let name = unit.name.map(|name| name.to_string_lossy());
            if is_wanted(&name.unwrap_or_default(), &code) {
                reader.info.units.extend(code);
                let read = reader.read_rows(index).and(reader.read_scopes(index));
                reader.info.damage = reader.info.damage.or(read.err());
            }
        }
        Ok(())
    }
}

/// The linker moves code that it has dropped to address 0 or 1. gimli refuses a range that ends
/// before it begins only if it is in a list.
fn live_ranges(mut ranges: gimli::RangeIter<Bytes>) -> gimli::Result<Vec<Range<u64>>> {
    let mut live = Vec::new();
    while let Some(range) = ranges.next()? {
        let is_live = range.begin > 1 && range.begin <= range.end;
        live.extend(is_live.then_some(range.begin..range.end));
    }
    Ok(live)
}

struct UnitReader<'a> {
    units: Vec<Unit<'a>>,
    info: &'a mut DebugInfo,
    paths: HashMap<PathBuf, u32>,
    /// By the unit, and its own number for the file.
    files: HashMap<(usize, u64), Option<u32>>,
    /// By the entry that describes it.
    functions: HashMap<(usize, UnitOffset), u32>,
}

impl<'a> UnitReader<'a> {
    fn read_rows(&mut self, unit: usize) -> gimli::Result<()> {
        let Some(program) = self.units[unit].line_program.clone() else {
            return Ok(());
        };
        let mut rows = program.rows();
        let (mut open, mut is_dropped) = (None::<gimli::LineRow>, false);
        while let Some((_, row)) = rows.next_row()? {
            match open {
                None => is_dropped = row.address() == 0,
                Some(earlier) if !is_dropped => {
                    let number = earlier.line().map_or(0, u64::from);
                    let line = self.line(unit, earlier.file_index(), number);
                    let (start, end) = (earlier.address(), row.address());
                    // gcc marks statements that left no code of their own with empty rows.
                    if start < end || earlier.is_stmt() && !row.end_sequence() {
                        let range = start..end.max(start.saturating_add(1));
                        let row = line.map(|line| LineRow { range, line });
                        self.info.rows.extend(row);
                    }
                }
                Some(_) => {}
            }
            open = Some(*row).filter(|row| !row.end_sequence());
        }
        Ok(())
    }

    fn read_scopes(&mut self, index: usize) -> gimli::Result<()> {
        let unit = self.units[index];
        let mut entries = unit.unit.entries();
        let mut is_dropped = false;
        while let Some(entry) = entries.next_dfs()? {
            let is_inlined = match entry.tag() {
                dw::DW_TAG_subprogram => false,
                dw::DW_TAG_inlined_subroutine if !is_dropped => true,
                _ => continue,
            };
            let ranges = live_ranges(unit.die_ranges(entry)?)?;
            if !is_inlined {
                is_dropped = ranges.is_empty() && entry.attr(dw::DW_AT_low_pc).is_some();
            }
            if ranges.is_empty() {
                continue;
            }
            let origin = self.origin(index, entry).filter(|_| is_inlined);
            let function = self.function(origin.unwrap_or((index, entry.offset())))?;
            let inlined_at = self.line_of(index, entry, dw::DW_AT_call_file, dw::DW_AT_call_line);
            let scopes = ranges.into_iter().map(|range| FunctionScope {
                range,
                function,
                inlined_at,
            });
            self.info.scopes.extend(scopes);
        }
        Ok(())
    }

    /// The entry that says more about the same function.
    fn origin(&self, unit: usize, entry: &Entry<'a>) -> Option<(usize, UnitOffset)> {
        let reference = entry.attr_value(dw::DW_AT_abstract_origin);
        match reference.or_else(|| entry.attr_value(dw::DW_AT_specification))? {
            AttributeValue::UnitRef(offset) => Some((unit, offset)),
            AttributeValue::DebugInfoRef(offset) => {
                let starts_before = |it: &Unit| it.header.debug_info_offset() <= Some(offset);
                let other = self.units.partition_point(starts_before).checked_sub(1)?;
                Some((other, offset.to_unit_offset(&self.units[other].header)?))
            }
            _ => None,
        }
    }

    fn function(&mut self, first: (usize, UnitOffset)) -> gimli::Result<u32> {
        if let Some(&known) = self.functions.get(&first) {
            return Ok(known);
        }
        let (mut linkage_name, mut name, mut file, mut line) = (None, None, None, None);
        let mut next = Some(first);
        for _ in 0..MAX_REFERENCES {
            let Some((index, offset)) = next else { break };
            let unit = self.units[index];
            let entry = unit.entry(offset)?;
            let text = |attribute| unit.attr_string(entry.attr_value(attribute)?).ok();
            linkage_name = linkage_name.or_else(|| LINKAGE_NAMES.into_iter().find_map(text));
            name = name.or_else(|| text(dw::DW_AT_name));
            file = file.or(number(&entry, dw::DW_AT_decl_file).map(|file| (index, file)));
            line = line.or(number(&entry, dw::DW_AT_decl_line));
            next = self.origin(index, &entry);
        }
        let name = linkage_name.or(name).map(|name| name.to_string_lossy());
        let place = file.zip(line);
        let declaration = Declaration {
            name: name.unwrap_or_default().into_owned(),
            line: place.and_then(|((unit, file), line)| self.line(unit, file, line)),
        };
        let index = self.info.functions.len() as u32;
        self.info.functions.push(declaration);
        self.functions.insert(first, index);
        Ok(index)
    }

    fn line_of(
        &mut self,
        unit: usize,
        entry: &Entry<'a>,
        file: dw::DwAt,
        line: dw::DwAt,
    ) -> Option<SourceLine> {
        self.line(unit, number(entry, file)?, number(entry, line)?)
    }

    fn line(&mut self, unit: usize, file: u64, line: u64) -> Option<SourceLine> {
        let line = u32::try_from(line).ok().filter(|line| *line > 0)?;
        let file = *self.files.entry((unit, file)).or_insert_with(|| {
            let path = path_of(self.units[unit], file)?;
            Some(*self.paths.entry(path).or_insert_with_key(|path| {
                self.info.files.push(path.clone());
                self.info.files.len() as u32 - 1
            }))
        });
        Some(SourceLine { file: file?, line })
    }
}

fn number(entry: &Entry, attribute: dw::DwAt) -> Option<u64> {
    entry.attr(attribute)?.udata_value()
}

fn path_of(unit: Unit, file: u64) -> Option<PathBuf> {
    let header = unit.line_program.as_ref()?.header();
    let file = header.file(file)?;
    let text = |value| unit.attr_string(value).ok();
    // Directory 0 is the compiler's own, which DWARF 5 lists again.
    let directory = file
        .directory(header)
        .filter(|_| file.directory_index() != 0);
    let parts = [
        unit.comp_dir,
        directory.and_then(text),
        text(file.path_name()),
    ];
    let parts = parts.into_iter().flatten();
    let path: PathBuf = parts.map(|part| OsStr::from_bytes(part.slice())).collect();
    Some(normal_form(&path))
}

/// Without `.` and `..`, so that a header has one name from whichever folder it is included.
pub fn normal_form(path: &Path) -> PathBuf {
    let has_parent_step = path.components().any(|it| it == Component::ParentDir);
    // A link before the step would make the textual rule below wrong.
    if let Some(real) = (has_parent_step && path.is_absolute())
        .then(|| path.canonicalize().ok())
        .flatten()
    {
        return real;
    }
    let mut normal = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if normal.file_name().is_some() => drop(normal.pop()),
            _ => normal.push(component),
        }
    }
    normal
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of a DWARF 4 unit that has only `DW_AT_low_pc` and `DW_AT_high_pc`, both as addresses.
    fn code_of_unit(low: u64, high: u64) -> Vec<Range<u64>> {
        let abbreviations = [1, 0x11, 0, 0x11, 1, 0x12, 1, 0, 0, 0];
        let start = [24, 0, 0, 0, 4, 0, 0, 0, 0, 0, 8, 1];
        let info = [&start[..], &low.to_le_bytes(), &high.to_le_bytes()].concat();
        let dwarf = gimli::Dwarf {
            debug_abbrev: gimli::DebugAbbrev::new(&abbreviations, LittleEndian),
            debug_info: gimli::DebugInfo::new(&info, LittleEndian),
            ..gimli::Dwarf::default()
        };
        let unit = dwarf.unit(dwarf.units().next().unwrap().unwrap()).unwrap();
        live_ranges(dwarf.unit_ranges(&unit).unwrap()).unwrap()
    }

    #[test]
    fn ranges_that_were_dropped_or_run_backwards_are_left_out() {
        assert_eq!(code_of_unit(16, 32).pop(), Some(16..32));
        assert!(code_of_unit(0, 32).is_empty() && code_of_unit(32, 16).is_empty());
    }
}
